"""A year of hourly load and sun, and case69_solar under them.

The profiles are those of 2016 from SimBench (https://simbench.de), by the University of Kassel, TU
Dortmund, RWTH Aachen and Fraunhofer IEE, under the Open Database License. They come with
`pip install ldfjax[simbench]`.
"""

from collections.abc import Sequence
from importlib.resources import files

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Float

from ldfjax import Feeder


def read_loads(names: Sequence[str]) -> np.ndarray:
    """Demand of each kind of customer, as a share of its 99th percentile: (hour, kind)."""
    hours = _hourly("LoadProfile.csv", [f"{name}_pload" for name in names])
    return hours / np.quantile(hours, 0.99, axis=0)


def read_load_and_sun() -> tuple[np.ndarray, np.ndarray]:
    """A semi-urban grid's demand, and a solar plant's output, each as a share of its peak."""
    load, sun = read_loads(["mv_semiurb"])[:, 0], _hourly("RESProfile.csv", ["PV3"])[:, 0]
    return load / load.max(), sun / sun.max()


def under(
    feeder: Feeder, load: Float[ArrayLike, "*time"], sun: Float[ArrayLike, "*time"]
) -> Feeder:
    """case69_solar at these shares of its demand and of its solar plants' power.

    SimBench has no prices, so the grid's follows load and sun as it does on that feeder's own day.
    """
    load, sun = (jnp.asarray(share)[..., None] for share in (load, sun))
    is_solar = np.array([str(label).startswith("solar") for label in feeder.gen_ids])
    is_grid = np.array(feeder.gen_bus) == feeder.slack_bus
    return feeder.replace(
        p_demand=load * feeder.p_demand,
        q_demand=load * feeder.q_demand,
        p_max=jnp.where(is_solar, sun, 1) * feeder.p_max,
        gen_cost=jnp.where(is_grid, 20 + 70 * load - 25 * sun, feeder.gen_cost),
    )


def _hourly(name: str, columns: list[str]) -> np.ndarray:
    table = files("simbench") / "networks/1-complete_data-mixed-all-0-sw" / name
    quarters = pd.read_csv(str(table), sep=";", usecols=columns)
    return quarters.to_numpy().reshape(-1, 4, len(columns)).mean(axis=1)
