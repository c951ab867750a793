"""Small problems, on which a CUDA kernel must match the CPU's before "auto" trusts it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.solver import phase_jobs
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.kernel import horizon
from ldfjax.solver.kernel.three_phase import forest as phase_forest
from ldfjax.solver.kernel.three_phase.opf.analysis import analyse
from ldfjax.solver.kernel.three_phase.opf.forest import ON_VOLTAGE
from ldfjax.solver.models import Model
from ldfjax.solver.models.three_phase import ordering
from ldfjax.solver.models.three_phase.legs import Curve, Shares
from ldfjax.solver.models.three_phase.opf.answer import Ending
from ldfjax.solver.models.three_phase.opf.draws import Band, Edge
from ldfjax.solver.models.three_phase.opf.problem import Offer as PhaseOffer
from ldfjax.solver.models.three_phase.opf.problem import Scales
from ldfjax.solver.packing import Job, Method, pack
from ldfjax.solver.phasors import Phasor, as_block
from ldfjax.solver.problem import FAR, Bus, Circuit, Offer, Outcome, StorageBalance, Topology
from ldfjax.solver.status import Status
from ldfjax.solver.targets.cpu import bridge as cpu
from ldfjax.solver.targets.cuda import bridge as cuda
from ldfjax.solver.targets.recipes import PHASE_RECIPES, Recipe
from ldfjax.solver.triples import Direction

_SCENARIOS = 300  # some warps and part of another
_DEMAND = np.linspace(0.05, 0.2, _SCENARIOS)  # so that no thread passes with another's answer
_BARRIER = 1e-3  # on the central path both the answer and its derivative are well conditioned
_TOLERANCE = 1e-6
_SHARES = Shares(z=0.0, i=0.0, power=1.0, exponent=0.0, ramp_z=1.0, ramp_i=0.0, above=1.0)
_CURVE = Curve(_SHARES, _SHARES, v_low=0.5, v_min=0.6, v_max=1.5, v_cutoff=0.0)


class Mismatch(Exception):
    pass


def run(recipe: Recipe) -> None:
    """Raise if the recipe's kernel cannot be launched, or gives another answer than the CPU's."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_device(cuda.device()),
    ):
        on_host, on_gpu = jax.device_get(jax.jit(partial(_both_answers, recipe))())
    for name, expected, found in zip(recipe.job.outputs._fields, on_host, on_gpu, strict=True):
        if name in ("outcome", "ending", "status") and np.any(expected[:, 0] != int(Status.OK)):
            raise Mismatch("The CPU's kernel did not solve the test's problem.")
        errors = np.abs(found - expected)
        if name in ("outcome", "ending"):  # rounding may cost an iteration
            errors[
                :, (Outcome._fields if name == "outcome" else Ending._fields).index("iterations")
            ] = 0
        if not (error := errors.max(initial=0)) <= _TOLERANCE * np.abs(expected).max(initial=1):
            raise Mismatch(f"Its {name} differ from the CPU's by {error:.1e}.")


def _both_answers(recipe: Recipe) -> tuple[Sequence[Array], ...]:
    job, method = recipe.job, Method(recipe.parts[0], "cuda", 100, level_size=1, rating_leaves=0)
    if job in (Job.PHASE_OPTIMISE, Job.PHASE_DIFFERENTIATE):
        tree, tables = _phase_dispatch()
    elif job in PHASE_RECIPES:
        tree, tables = _phase_problem(job)
    else:
        periods = 2 if horizon in recipe.parts else 1
        tree, tables = _topology(periods), _problem(method.model, periods)
    tree = jax.tree.map(jnp.asarray, tree)
    if job is Job.POWER_FLOW:
        (buses, offers, _, _), rows = tables, np.arange(4, dtype=np.int32)
        tree, load = tree._replace(bus_place=rows, line_place=rows), buses[:, :1]
        tables = [buses, jnp.full((1, 6, 4), 0.1), load, load, 0.01 * offers[:, :2]]
    elif job is Job.DIFFERENTIATE:
        *optimum, _ = cpu.run_on_host(Job.OPTIMISE, method, tree, tables)
        point = PathPoint(*[0.0] * len(PathPoint._fields))._replace(barrier=_BARRIER)
        tables = [*tables[:3], _table(point, 1), *optimum, *map(jnp.ones_like, optimum)]
    elif job is Job.PHASE_DIFFERENTIATE:
        at, limits, sides, ending = cpu.run_on_host(Job.PHASE_OPTIMISE, method, tree, tables)
        duals = limits[:, :1]
        tables = [
            jnp.ones_like(at),
            duals,
            at,
            duals,
            _BARRIER / duals**2,
            sides,
            ending,
            *tables[2:-2],
        ]
    return cpu.run_on_host(job, method, tree, tables), cuda.run(job, method, tree, tables)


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
    demand = np.outer(_DEMAND, np.linspace(1, 2, 4 * periods))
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


def _phase_problem(job: Job) -> tuple[Any, list[Array]]:
    """Three nodes in a row: a source at the first, and a load of constant power at the last."""
    nodes, zero, none = np.arange(3), np.zeros(1, int), np.zeros(0, int)
    first, second, ends = np.r_[nodes, 1, 2], np.r_[nodes, 0, 1], (zero + 2, zero + 3)
    pattern = ordering.analyse(nodes, first, second, needed=np.array([0, 2]))
    forest = phase_forest.Forest._make([none] * len(phase_forest.Forest._fields))._replace(
        **pattern._asdict(),
        source_node=zero,
        leg_start=ends[0],
        leg_end=ends[1],
        leg_entries=phase_jobs.leg_entries(pattern, *ends),
        leg_curve=zero,
        leg_per_kv=np.ones(1),
        curve_extras=zero,
        probe_terms=zero,
        device_probes=zero,
        regulators=0,
    )
    entries = np.zeros(len(pattern.row))
    entries[pattern.entries(first, second)] = 2, 2, 1, -1, -1
    given = _table(Phasor(20.0 * (nodes == 0), -20.0 * (nodes == 0)), 3)
    matrix, empty = _table(Phasor(20 * entries, -20 * entries), len(entries)), _table(0.0, 0)
    load = Phasor(_DEMAND[:, None], -_DEMAND[:, None] / 3)
    if job is Job.PHASE_TANGENT:
        return forest, [given, empty, matrix, empty, _table(as_block(load), 1)]
    return forest, [given, empty, matrix, empty, _table(load, 1), _table(_CURVE, 1), *[empty] * 3]


def _phase_dispatch() -> tuple[Any, list[Array]]:
    """One node with a load and a generator, behind the source's impedance and under a ceiling."""
    output, voltage, voltage_law, current, current_law, sold, balance, ground = 0, *range(2, 9)
    one, none = np.ones(1, int), np.zeros(0, int)
    forest = analyse(
        weight=np.ones(ground),
        per_power=np.zeros(ground),
        floor=np.ones(ground),
        coupling_row=np.array([voltage_law, voltage_law, current_law, balance, balance]),
        coupling_column=np.array([voltage, current, current, current, sold]),
        emf_row=one * voltage_law,
        offer_column=np.array([sold, output]),
        leg_ends=np.array([voltage, ground, current_law, ground] * 2),
        leg_curve=np.zeros(2, int),
        leg_per_kv=np.ones(2),
        feed_column=one * output,
        curve_extras=0 * one,
        jump_leg=none,
        jump_limit=none,
        term_start=np.arange(2),
        term_column=one * voltage,
        limit_start=np.arange(2),
        limit_form=np.array([1.0, 0.0, 0.0, 1.0]),
        limit_weight=np.ones(1),
        limit_scale=np.ones(1),
        limit_kind=one * ON_VOLTAGE,
    )
    zero, load = Phasor(0.0, 0.0), np.outer(_DEMAND, [1.0, 0.0])
    couplings = as_block(Phasor(np.array([-1, -0.05, -1, 1, -1]), np.array([0, -0.05, 0, 0, 0])))
    tables = [
        (zero, ground),
        (0.0, 1),
        (Phasor(load, -load / 3), 2),
        (couplings, 5),
        (as_block(Phasor(1.0, 0.0)), 1),
        (as_block(Phasor(-1.0, 0.0)), 1),
        (Phasor(1.0, 0.0), 1),
        (Band(_CURVE, Edge(zero, zero), Edge(zero, zero)), 1),
        (PhaseOffer(Phasor(np.array([1.0, 0.0]), 0.0), Phasor(1.0, 1.0), zero, zero), 2),
        (1.01, 1),
        (FAR, 1),
        (Scales(power=1.0, price=1.0, barrier=_BARRIER, is_warm=0.0), 1),
    ]
    return forest, [_table(*table) for table in tables]


def _table(record: Any, rows: int) -> Array:
    return pack(jax.tree.map(lambda x: jnp.zeros((_SCENARIOS, rows)) + x, record))
