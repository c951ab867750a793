"""Results as labelled tables, CSV and JSON."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np

from ldfjax.errors import InputError
from ldfjax.files import formats, publish_directory
from ldfjax.io import phase_results
from ldfjax.io.chunks import ChunkWriter, LongTable
from ldfjax.io.phase_results import ThreePhaseFrames
from ldfjax.io.result_units import PHASE_UNITS, UNITS, heading, with_units
from ldfjax.io.writing import write_json
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import AnyFeeder
from ldfjax.network.physics import terminal_flows

if TYPE_CHECKING:
    from pandas import DataFrame

    from ldfjax.layer import Solution, ThreePhaseSolution
    from ldfjax.pricing import PriceComponents

FILES = ("summary.csv", "buses.csv", "lines.csv", "generators.csv", "results.json")
_AC_CHECK_UNITS = UNITS | {"gen_violation": "MVA"}
_PRICES = ("price_p", "price_q")
_PARTS = ("energy", "congestion", "voltage", "loss")


class Frames(NamedTuple):
    """A solution as pandas tables, indexed by label, and first by scenario if there are several.

    Attributes:
        summary: each scenario's cost, status and losses.
        buses: demand, voltage, prices and shunts.
        lines: flows, ratings and their prices.
        generators: the dispatch.
    """

    summary: "DataFrame"
    buses: "DataFrame"
    lines: "DataFrame"
    generators: "DataFrame"


@overload
def to_frames(feeder: Feeder, solution: "Solution", **options: Any) -> Frames: ...
@overload
def to_frames(
    feeder: ThreePhaseFeeder, solution: "ThreePhaseSolution", **options: Any
) -> ThreePhaseFrames: ...
def to_frames(  # type: ignore[misc]
    feeder: Feeder | ThreePhaseFeeder,
    solution: "Solution | ThreePhaseSolution",
    *,
    components: "PriceComponents | None" = None,
    load_components: "PriceComponents | None" = None,
    labels: Sequence[str] | None = None,
    unique: Any = None,
) -> Frames | ThreePhaseFrames:
    """Put a solution in pandas tables. Each column's name ends in its unit.

    Args:
        feeder: the one that was solved.
        solution: its solution. Several batch axes become one level, in row-major order.
        components: the result of `price_components`, to add the parts of the prices.
        load_components: likewise with `per="load"`, for a `ThreePhaseFeeder`.
        labels: one per scenario, such as `Scenarios.labels`. By default they count from 1.
        unique: `[*batch, bus]`, whether each bus's (or node's) prices are unique, for a column.

    Returns:
        The tables `summary`, `buses`, `lines` and `generators`. Three phases have `nodes` and
        `loads` in place of `buses`, and also `controls`.

    Raises:
        InputError: if the solution or the labels do not fit the feeder.
    """
    refuse_other_kind("to_frames", feeder, solution)
    tables = _tables(
        feeder, *_members(feeder, solution, components, load_components, labels, unique)
    )
    kind: Any = ThreePhaseFrames if isinstance(feeder, ThreePhaseFeeder) else Frames
    return kind(*(table.frame() for table in tables))


def save_results(
    feeder: Feeder | ThreePhaseFeeder,
    solution: "Solution | ThreePhaseSolution",
    directory: str | os.PathLike[str],
    *,
    components: "PriceComponents | None" = None,
    load_components: "PriceComponents | None" = None,
    labels: Sequence[str] | None = None,
    unique: Any = None,
    overwrite: bool = False,
) -> None:
    """Write the tables of `to_frames` as CSV files, and everything as results.json.

    They are never mixed with an earlier run's. Other files in the directory stay as they are.

    Args:
        feeder: the one that was solved.
        solution: its solution.
        directory: where the files go. It is made if need be.
        components: the result of `price_components`, to add the parts of the prices.
        load_components: likewise with `per="load"`, for a `ThreePhaseFeeder`.
        labels: one per scenario, such as `Scenarios.labels`. By default they count from 1.
        unique: `[*batch, bus]`, whether each bus's (or node's) prices are unique.
        overwrite: whether to replace earlier results.

    Raises:
        InputError: if one of the files exists and may not be overwritten, if another run is
            writing there, or if the solution or the labels do not fit the feeder.
    """
    refuse_other_kind("save_results", feeder, solution)
    shared, own = _members(feeder, solution, components, load_components, labels, unique)
    names = replaced(files_of(feeder), directory)
    with publish_directory(directory, names, overwrite=overwrite) as draft:
        for table, name in zip(_tables(feeder, shared, own), files_of(feeder), strict=False):
            table.append_to(draft / name)
        write_json(shared | own, draft / FILES[-1])


def files_of(feeder: AnyFeeder) -> tuple[str, ...]:
    return phase_results.FILES if isinstance(feeder, ThreePhaseFeeder) else FILES


def replaced(files: tuple[str, ...], directory: str | os.PathLike[str]) -> tuple[str, ...]:
    """The files of new results, and those of any results that the directory holds.

    The other kind's names count only if its record is there: a loads.csv may be the user's own.
    """
    start = b""
    with suppress(OSError), open(Path(os.path.expanduser(directory)) / FILES[-1], "rb") as file:
        start = file.read(100)
    kinds = {formats.RESULTS.name: FILES, formats.THREE_PHASE_RESULTS.name: phase_results.FILES}
    old = (x for kind, names in kinds.items() if f'"{kind}"'.encode() in start for x in names)
    return tuple(dict.fromkeys([*files, *old]))


class ResultWriter(ChunkWriter):
    """Writes what `save_results` does, a chunk of scenarios at a time."""

    name = FILES[-1]
    _count = 0

    def add(
        self,
        feeder: AnyFeeder,
        solution: "Solution | ThreePhaseSolution",
        *,
        components: "PriceComponents | None" = None,
        load_components: "PriceComponents | None" = None,
        labels: Sequence[str] | None = None,
        unique: Any = None,
        ac_check: Mapping[str, Any] | None = None,
    ) -> None:
        """Add the next scenarios, which have one batch axis; or the only one, which has none.

        `ac_check` says how a linear dispatch fares in AC, in named numbers for each scenario.
        """
        shared, own = _members(
            feeder, solution, components, load_components, labels, unique, self._count + 1
        )
        own |= {} if ac_check is None else {"ac_check": ac_check}
        self._count += np.size(solution.ok)
        self._gather(shared, own)
        if self.directory:
            for table, name in zip(_tables(feeder, shared, own), files_of(feeder), strict=False):
                table.append_to(self.directory / name)


def network_tables(
    feeder: Feeder, own: Mapping[str, Any], batch: tuple[int, ...], index: Mapping[str, Any]
) -> list[LongTable]:
    """The tables of buses, lines and generators, from the members of a record."""
    buses: dict[str, Any] = {"name": feeder.bus_names, "p_demand_mw": feeder.p_demand}
    buses |= {"q_demand_mvar": feeder.q_demand}
    buses |= with_units(own, "voltage", *_PRICES, "voltage_price")
    for parts in (_PARTS[:3], _PARTS[3:]):  # columns keep the places that they had in version 1
        for price, split in own.get("components", {}).items():
            buses |= {heading(f"{price}_{name}", UNITS[price]): split[name] for name in parts}
    buses |= {"unique": own.get("unique")}
    for price, values in (own.get("without_storage") or {}).items():
        if price in _PRICES:
            buses |= {heading(f"{price}_without_storage", UNITS[price]): values}
    buses |= {"shunt_p_mw": feeder.shunt_p, "shunt_q_mvar": feeder.shunt_q}
    buses |= with_units(own, "voltage_violation")
    lines: dict[str, Any] = {"name": feeder.branch_names, "from_bus": feeder.branch_from}
    lines |= {"to_bus": feeder.branch_to} | with_units(own, "p_flow", "q_flow")
    if own["p_flow"] is not None and own["q_flow"] is not None:
        lines |= {"flow_mva": np.hypot(np.asarray(own["p_flow"]), np.asarray(own["q_flow"]))}
    lines |= {"flow_limit_mva": feeder.flow_limit} | with_units(own, "flow_price", "flow_price_to")
    lines |= {"rating_kind": feeder.rating_kinds} | with_units(own, "flow_violation")
    state = own["p_flow"], own["q_flow"], own["voltage"]
    if has_losses(own["model"]) and all(each is not None for each in state):
        lines |= {"terminal_flow_mva": np.maximum(*terminal_flows(feeder, *state))}
    generators = {"name": feeder.gen_names, "bus": feeder.gen_bus}
    generators |= with_units(own, "p_gen", "q_gen", "s_price")
    return [
        LongTable(batch, {**index, "bus": feeder.bus_ids}, buses),
        LongTable(batch, {**index, "line": feeder.branch_ids}, lines),
        LongTable(batch, {**index, "generator": feeder.gen_ids}, generators),
    ]


def ac_check_columns(members: Mapping[str, Any]) -> dict[str, Any]:
    """How a linear dispatch fares in AC, if a record says so."""
    check = members.get("ac_check") or {}
    return {f"ac_{k}": v for k, v in with_units(check, *check, units=_AC_CHECK_UNITS).items()}


def _members(
    feeder: AnyFeeder,
    solution: Any,
    components: "PriceComponents | None",
    load_components: "PriceComponents | None",
    labels: Sequence[str] | None,
    unique: Any,
    first: int = 1,
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The members of the record that all scenarios share, and those that each has its own of."""
    batch, count = np.shape(solution.ok), np.size(solution.ok)
    own = {name: x for name, x in vars(solution).items() if name not in ("model", "iterate")}
    if isinstance(feeder, ThreePhaseFeeder):
        shared = formats.THREE_PHASE_RESULTS.stamp({"model": "ac", "units": PHASE_UNITS})
        ids, places = phase_results.labels(feeder), len(feeder.node_ids)
        sizes = {"voltage": places, "price_p": len(feeder.load_ids)}
        splits = {("node_price_p", "node_price_q"): components, _PRICES: load_components}
    elif load_components is None:
        shared = formats.RESULTS.stamp({"model": solution.model, "units": UNITS})
        ids, places = feeder.layout.labels(), len(feeder.bus_ids)
        sizes, splits = {"price_p": places}, {_PRICES: components}
    else:
        raise InputError("A balanced feeder has its prices by bus, so leave out load_components.")
    sizes["p_gen"] = len(feeder.gen_ids)
    fits = all(own[name] is None or np.shape(own[name])[-1] == sizes[name] for name in sizes)
    if not fits or feeder.batch_shape not in ((), batch):
        raise InputError("This is the solution of another feeder. Pass the one that was solved.")
    if labels is not None and len(labels) != count:
        raise InputError(f"There are {len(labels)} labels for {count} scenarios.")
    names = [str(label) for label in (range(first, first + count) if labels is None else labels)]
    if batch:
        own = {"scenarios": names} | own
    else:
        shared["scenario"] = names[0]
    for prices, split in splits.items():
        if split is not None:
            size = sizes.get(prices[0], places)
            own["components"] = own.get("components", {}) | _by_price(prices, split, size)
    if unique is not None:
        if np.shape(unique) != (shape := (*batch, places)):
            raise InputError(f"unique has the shape {np.shape(unique)}, but needs {shape}.")
        own["unique"] = np.asarray(unique, bool)
    return shared | ids, own


def _by_price(prices: Sequence[str], components: "PriceComponents", size: int) -> dict[str, Any]:
    split = {name: np.asarray(getattr(components, name)) for name in _PARTS}
    if (found := split["energy"].shape[-1]) != size:
        raise InputError(f"{prices[0]} has {size} entries, but the parts given for it {found}.")
    return {
        price: {name: part[..., row, :] for name, part in split.items()}
        for row, price in enumerate(prices)
    }


def _tables(feeder: Any, shared: Mapping[str, Any], own: Mapping[str, Any]) -> list[LongTable]:
    batch = np.shape(own["ok"])
    index = {"scenario": own["scenarios"] if batch else [shared["scenario"]]}
    totals = with_units(own, "cost", "ok", "status", "iterations", "losses", "is_global")
    totals["model"] = shared["model"]
    totals |= ac_check_columns(own) | with_units(own, "other_losses", units=PHASE_UNITS)
    others: Any = phase_results.tables if isinstance(feeder, ThreePhaseFeeder) else network_tables
    return [
        LongTable(batch, index, totals),
        *others(feeder, {**shared, **own}, batch, index if batch else {}),
    ]
