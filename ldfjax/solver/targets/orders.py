"""Which order of elimination a horizon gets, and the index arrays that it needs.

By period, the work grows as the cube of the batteries. By battery, it grows as the cube of the
periods, for each bus of the trunk.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.kkt import schur
from ldfjax.solver.problem import Topology
from ldfjax.solver.sums import subtree_sum
from ldfjax.solver.targets.words import Prefix


def largest_trunk(batteries: int, periods: int) -> int:
    """For up to how many buses it pays to go by battery. The times are nanoseconds a period."""
    by_period = 0.8 * batteries**3
    for_each_bus = 0.7 * periods**2 + 25 * periods + 300
    return int(by_period / for_each_bus)


def elimination_order(topology: Topology) -> dict[str, Any]:
    """Those fields of a `Forest`. The trunk is data, so the running program may have to choose."""
    (batteries, periods), none = topology.battery_bus.shape, topology.parent[:0]
    fields = dict(spine=none, trunk=none, trunk_row=none, regularisation=schur.REGULARISATION)
    if not batteries:
        return fields
    parent, hosts = topology.parent[::periods] // periods, topology.battery_bus[:, 0] // periods
    below = subtree_sum(parent, jnp.zeros(len(parent)).at[hosts].add(1.0))
    most = min(largest_trunk(batteries, periods), len(parent))
    if not most:
        return fields | {"spine": _listed(below > 0, periods)}

    is_root = parent == jnp.arange(len(parent))
    is_on_trunk = below > jnp.where(is_root, 0, 1)
    fits = is_on_trunk.sum() <= most
    trunk = _listed(is_on_trunk & fits, periods)
    rows = periods * (jnp.cumsum(is_on_trunk)[:, None] - 1) + jnp.arange(periods)
    rows = jnp.where(is_on_trunk[:, None], rows, -1).ravel()
    return {
        "spine": _listed((below > 0) & ~fits, periods) if most < len(parent) else none,
        "trunk": Prefix(trunk.array[:most], trunk.length),
        "trunk_row": Prefix(rows, fits * len(rows)),
        "regularisation": jnp.where(
            fits, schur.fleet_regularisation(batteries), schur.REGULARISATION
        ),
    }


def _listed(is_chosen: Array, periods: int) -> Prefix:
    """Those buses' rows in the first period, parents first."""
    return Prefix(periods * jnp.argsort(~is_chosen, dtype="int32"), is_chosen.sum())
