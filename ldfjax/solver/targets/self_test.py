"""A small problem, on which a CUDA kernel must match the CPU's before "auto" trusts it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.kernel import horizon
from ldfjax.solver.models import Model
from ldfjax.solver.packing import Job, Method, pack
from ldfjax.solver.problem import Bus, Circuit, Offer, Outcome, StorageBalance, Topology
from ldfjax.solver.status import Status
from ldfjax.solver.targets.cpu import bridge as cpu
from ldfjax.solver.targets.cuda import bridge as cuda
from ldfjax.solver.targets.recipes import Recipe
from ldfjax.solver.triples import Direction

_SCENARIOS = 300  # some warps and part of another
_BARRIER = 1e-3  # on the central path both the answer and its derivative are well conditioned
_TOLERANCE = 1e-6


class Mismatch(Exception):
    pass


def run(recipe: Recipe) -> None:
    """Raise if the recipe's kernel cannot be launched, or gives another answer than the CPU's."""
    method = Method(recipe.parts[0], "cuda", max_iterations=100, level_size=1, rating_leaves=0)
    periods = 2 if horizon in recipe.parts else 1
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.disable_jit(False):
        topology = jax.device_put(_topology(periods), cuda.device())
        on_host, on_gpu = jax.device_get(
            jax.jit(partial(_both_answers, recipe.job, method))(topology)
        )
    for name, expected, found in zip(recipe.job.outputs._fields, on_host, on_gpu, strict=True):
        if name in ("outcome", "status") and np.any(expected[:, 0] != int(Status.OK)):
            raise Mismatch("The CPU's kernel did not solve the test's problem.")
        if name == "outcome":  # rounding may cost an iteration
            expected, found = (
                np.delete(x, Outcome._fields.index("iterations"), 1) for x in (expected, found)
            )
        error = np.abs(found - expected).max(initial=0)
        if not error <= _TOLERANCE * np.abs(expected).max(initial=1):
            raise Mismatch(f"Its {name} differ from the CPU's by {error:.1e}.")


def _both_answers(job: Job, method: Method, topology: Topology) -> tuple[Sequence[Array], ...]:
    tables = _problem(method.model, topology.battery_bus.shape[1])
    if job is Job.POWER_FLOW:
        rows = tables[0].shape[2]
        tables = [tables[0], jnp.zeros((1, 2, rows)), jnp.zeros((1, 3, rows))]
    elif job is Job.DIFFERENTIATE:
        *optimum, _ = cpu.run_on_host(Job.OPTIMISE, method, topology, tables)
        point = PathPoint(*[0.0] * len(PathPoint._fields))._replace(barrier=_BARRIER)
        tables = [*tables[:3], _table(point, 1), *optimum, *map(jnp.ones_like, optimum)]
    return cpu.run_on_host(job, method, topology, tables), cuda.run(job, method, topology, tables)


def _topology(periods: int) -> Topology:
    """Four buses: the grid at the root, a generator at the last, and with time a battery there."""

    def copies(rows: list[int]) -> Any:
        return np.array(rows, np.int32)[:, None] * periods + np.arange(periods, dtype=np.int32)

    batteries = [3] * (periods > 1)
    offer_bus = copies([0, 0, 3, *batteries * 3]).ravel()
    return Topology(
        parent=copies([0, 0, 1, 1]).ravel(),
        kept=4 * periods,
        representative=np.arange(4 * periods, dtype=np.int32),
        free_root=np.zeros(periods, bool),
        offer_bus=offer_bus,
        offer_weight=np.ones(len(offer_bus)),
        voltage_weight=1.0,
        battery_bus=copies(batteries),
        extra_starts=0.0,
        **dict.fromkeys(("is_gauge", "elastic", "other_end"), np.zeros(0, np.int32)),
    )


def _problem(model: Model, periods: int) -> list[Array]:
    """Each scenario has its own demand, so that a thread cannot pass with another's answer."""
    demand = np.outer(np.linspace(0.05, 0.2, _SCENARIOS), np.linspace(1, 2, 4 * periods))
    drop = np.repeat([0.0, 0.02, 0.02, 0.02], periods)
    circuit = Circuit(*[0.0] * len(Circuit._fields))._replace(drop_p=drop, drop_q=drop, v_root=1.0)
    buses = Bus(demand, demand / 3, 1.0, -0.1, 0.1, model.parameters(circuit))

    # The grid's real and reactive power, the generator, and the charge, discharge and energy
    count, links = (6, periods) if periods > 1 else (3, 0)
    columns = [-2, -2, 0, -0.1, 0, 0], [2, 2, 0.3, 0, 0.1, 0.1], [1, 0, 0.5, 0, 0, 0]
    directions = [1, 0, 1, 1, 1, 0], [0, 1, 0, 0, 0, 0]
    low, high, cost, *direction = (np.repeat(x[:count], periods) for x in (*columns, *directions))
    offers = Offer(low, high, cost, 1.0, 1.0, 1.0, Direction(*direction))
    is_later = np.arange(links) > 0
    balances = StorageBalance(1.0 * is_later, 0.9, 1.1, 0.05 * ~is_later)
    rows = 4 * periods, count * periods, links, 1
    return list(map(_table, (buses, offers, balances, _BARRIER), rows))


def _table(record: Any, rows: int) -> Array:
    return pack(jax.tree.map(lambda x: jnp.zeros((_SCENARIOS, rows)) + x, record))
