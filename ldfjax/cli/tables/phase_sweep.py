"""What `ldfjax sweep` prints and draws of a three-phase feeder."""

from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.tables import controls
from ldfjax.cli.tables.phase_prices import show_by_phase
from ldfjax.network.outline import Outline
from ldfjax.pricing.running import Mean
from ldfjax.sweep import Store

_TITLES = {
    "node_price_p": "Real price per MWh, by phase",
    "service_voltage": "Voltage in pu, by phase",
}


class PhaseSweepReport:
    """Each node's extremes and mean over the scenarios that were solved, of what was stored."""

    def __init__(self, store: Store, *, is_weighted: bool) -> None:
        self.store, self.mean = store, Mean[dict[str, Any]]()
        self.names = [name for name in _TITLES if name in store.manifest.outputs]
        self.low: dict[str, Any] = dict.fromkeys(self.names, np.inf)
        self.high: dict[str, Any] = dict.fromkeys(self.names, -np.inf)
        for chunk in store.finished:
            columns = store.columns(chunk, ["ok", *self.names, *["weight"] * is_weighted])
            ok = columns.pop("ok")
            weights = columns.pop("weight", np.ones(len(ok)))
            self.mean.add(columns, ok, weights)
            for name, values in columns.items():
                self.low[name] = np.minimum(self.low[name], values[ok].min(0, initial=np.inf))
                self.high[name] = np.maximum(self.high[name], values[ok].max(0, initial=-np.inf))

    def show(self) -> None:
        store, outline = self.store, Outline.of(self.store.feeder)
        for name in self.names:
            decimals = 4 if name == "service_voltage" else console.decimals(self.high[name])
            show_by_phase(outline, self.low[name], self.high[name], _TITLES[name], decimals)
        varying = [name for name in controls.SETTINGS if name in store.inputs]
        batches = (store.feeder.replace(**store.columns(x, varying)) for x in store.finished)
        controls.show_used(store.feeder, None, batches if varying else None)

    def draw(self, name: str, path: Path) -> bool:
        """Whether the sweep stores enough for a figure."""
        from ldfjax.plots import save_figure
        from ldfjax.plots.phase_prices import plot_phase_prices

        if len(self.names) < len(_TITLES):
            return False
        means = (self.mean.weighted()[key] for key in _TITLES)
        title = f"{name}: a sweep of {console.counted(len(self.store), 'scenario')}"
        figure = plot_phase_prices(self.store.feeder, *means, is_mean=True, title=title)
        save_figure(figure, path, overwrite=True)
        return True
