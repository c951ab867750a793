"""The three-phase optimum as a function of its problem.

At the optimum the Lagrangian is stationary, so a derivative is one solve with its Hessian. For an
exact optimum it counts only the limits that bind, and for a smoothed one it has the barrier.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.layer.three_phase.circuit import join, take, total
from ldfjax.layer.three_phase.opf.starts import Iterate
from ldfjax.layer.three_phase.opf.system import System
from ldfjax.layer.violations import worst
from ldfjax.solver import phase_jobs
from ldfjax.solver.dispatch import standard_rules
from ldfjax.solver.models.three_phase.opf import draws, limits, settings
from ldfjax.solver.models.three_phase.opf.answer import ABSENT, BINDING, BROKEN, Ending
from ldfjax.solver.models.three_phase.opf.problem import Problem, Scales
from ldfjax.solver.phasors import Block, Phasor, apply, dot, minus
from ldfjax.solver.problem import FAR
from ldfjax.solver.status import Status

SMOOTHED = BROKEN + 1  # one more state of a limit: held by the barrier


class Method(NamedTuple):
    system: System
    backend: str
    max_iterations: int
    exact: bool  # whether smoothing is known to be zero


class Point(NamedTuple):
    unknowns: Phasor
    duals: Array


class Regime(NamedTuple):
    """What stays as it is under a small change."""

    states: Array  # of the limits
    compliance: Array
    sides: Array  # of the legs
    ending: Ending


def find_optimum(
    method: Method, problem: Problem, earlier: Iterate, scales: Scales
) -> tuple[Point, Regime]:
    """It has no derivatives yet. A scenario that fails gets harmless numbers."""
    system = method.system
    given = jax.lax.stop_gradient((earlier[:2], problem, scales))
    unknowns, (duals, states, compliance), sides, ending = phase_jobs.optimise(
        method.backend, method.max_iterations, system.forest, _bands(system), *given
    )
    ok = ending.status == int(Status.OK)
    if not method.exact:
        is_held = (ending.is_smoothed > 0) & (states != ABSENT)
        states = jnp.where(is_held, SMOOTHED, states)
    ending = ending._replace(
        power=jnp.where(ok, ending.power, 1.0), money=jnp.where(ok, ending.money, 1.0)
    )
    point = jax.tree.map(lambda array: jnp.where(ok, array, 1.0), Point(unknowns, duals))
    states, sides = jnp.where(ok, states, ABSENT), jnp.where(ok, sides, draws.RATED)
    return point, Regime(states, jnp.where(states == BINDING, compliance, 0.0), sides, ending)


def _bands(system: System) -> draws.Band:
    return jax.tree.map(lambda array: array[None], system.bands)


def duals_of(problem: Problem, duals: Array, regime: Regime) -> Array:
    """Exactly zero for a loose limit, and exactly the penalty for a broken one."""
    is_free = (regime.states == BINDING) | (regime.states == SMOOTHED)
    return jnp.where(is_free, duals, jnp.where(regime.states == BROKEN, problem.penalties, 0.0))


def local_limits(system: System, problem: Problem, unknowns: Phasor) -> limits.Local:
    forest = system.forest
    sizes = np.diff(forest.term_start)
    products = apply(problem.terms, take(unknowns, forest.term_column))
    gauges = total(products, np.repeat(np.arange(len(sizes)), sizes), len(sizes))
    form = limits.Form(*forest.limit_form.reshape(-1, 4).T)
    return limits.local(form, problem.bounds, take(gauges, system.limit_gauge))


def leg_slopes(system: System, unknowns: Phasor, sides: Array) -> tuple[Block, Phasor]:
    """From each leg's rated admittance to its current, and the multiplier of that current."""
    forest, ends = system.forest, system.forest.leg_ends.reshape(-1, 4).T
    voltage, dual = (minus(take(unknowns, a), take(unknowns, b)) for a, b in (ends[:2], ends[2:]))
    band = jax.tree.map(lambda array: array[forest.leg_curve], system.bands)
    extras = int(np.bitwise_or.reduce(forest.curve_extras[forest.leg_curve]))
    size = draws.size_of(voltage) * forest.leg_per_kv
    return draws.by_rated(draws.response(band, size, sides, settings.KINK, extras), voltage), dual


def lagrangian(method: Method, problem: Problem, at: Point, regime: Regime) -> Array:
    system, forest, z = method.system, method.system.forest, at.unknowns
    x, offers = take(z, forest.offer_column), problem.offers
    squares = Phasor(x.re**2, x.im**2)
    fed = apply(problem.feeds, take(z, forest.feed_column))
    loads = len(forest.leg_curve) - len(forest.feed_column)
    rated = join(Phasor(*(part[:, :loads] for part in problem.demand)), fed)
    by_rated, dual = leg_slopes(system, z, regime.sides)
    duals = duals_of(problem, at.duals, regime)
    parts = [
        dot(offers.cost, x) + 0.5 * dot(offers.curvature, squares),
        dot(
            take(z, forest.coupling_row), apply(problem.couplings, take(z, forest.coupling_column))
        ),
        dot(take(z, forest.emf_row), problem.emf),
        dot(dual, apply(by_rated, rated)),
        duals * local_limits(system, problem, z).value,
        -0.5 * regime.compliance * (at.duals - jax.lax.stop_gradient(at.duals)) ** 2,
    ]
    if not method.exact:
        barrier, held, spare = _barrier_terms(system, problem, at, regime)
        parts.append(barrier * (jnp.log(held) + jnp.log(spare)))
    return jnp.asarray(sum(part.sum(axis=1) for part in parts))


def _barrier_terms(
    system: System, problem: Problem, at: Point, regime: Regime
) -> tuple[Array, Array, Array]:
    """Each limit's barrier parameter and its two multipliers, with 1 for one that is not there."""
    is_held = regime.states == SMOOTHED
    barrier = jnp.where(is_held, problem.barrier * system.forest.limit_weight, 0.0)
    spare = jnp.where(is_held & (problem.penalties < FAR), problem.penalties - at.duals, 1.0)
    return barrier, jnp.where(is_held, at.duals, 1.0), spare


def penalties_paid(method: Method, problem: Problem, at: Point, regime: Regime) -> Array:
    is_over = (regime.states == BROKEN) | (regime.compliance > 0)
    excess = jnp.where(is_over, worst(local_limits(method.system, problem, at.unknowns).value), 0.0)
    if not method.exact:
        barrier, _, spare = _barrier_terms(method.system, problem, at, regime)
        excess += barrier / spare
    return jnp.where(problem.penalties < FAR, problem.penalties * excess, 0.0).sum(axis=1)


def solve_hessian(
    method: Method, problem: Problem, at: Point, regime: Regime, right: Point
) -> Point:
    """The change of the point that changes the Lagrangian's gradient by `right`."""
    system, size = method.system, method.system.order.size

    def flatten(point: Point) -> Array:
        return jnp.concatenate([*point.unknowns, point.duals], axis=1)

    def split(vector: Array) -> Point:
        return Point(Phasor(vector[:, :size], vector[:, size : 2 * size]), vector[:, 2 * size :])

    @standard_rules()
    def hessian_times(vector: Array) -> Array:
        slopes = partial(_gradient, method, problem, regime=regime)
        return flatten(jax.jvp(slopes, (at,), (split(vector),))[1])

    compliance = jnp.where(regime.states == BINDING, regime.compliance, 1e100)
    if not method.exact:
        barrier, dual, spare = _barrier_terms(system, problem, at, regime)
        give = barrier * (1 / dual**2 + jnp.where(problem.penalties < FAR, 1 / spare**2, 0.0))
        compliance = jnp.where(regime.states == SMOOTHED, give, compliance)
    point = (
        at.unknowns,
        duals_of(problem, at.duals, regime),
        compliance,
        regime.sides,
        regime.ending,
    )
    point, fixed = jax.lax.stop_gradient((point, problem))

    @standard_rules()
    def by_kernel(_: Any, vector: Array) -> Array:
        found = phase_jobs.differentiate(
            method.backend, system.forest, _bands(system), split(vector), point, fixed
        )
        return jnp.where(regime.ending.status == int(Status.OK), flatten(Point(*found)), 0.0)

    return split(
        jax.lax.custom_linear_solve(hessian_times, flatten(right), by_kernel, symmetric=True)
    )


def _gradient(method: Method, problem: Problem, at: Point, regime: Regime) -> Point:
    return jax.grad(lambda at: lagrangian(method, problem, at, regime).sum())(at)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivatives(method: Method, problem: Problem, found: Point, regime: Regime) -> Point:
    """What `find_optimum` has found for this problem, as a function of the problem."""
    return found


@with_derivatives.defjvp
@standard_rules()
def _with_derivatives_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Point, Point]:
    (problem, _, regime), (change, _, _) = primals, tangents
    at = with_derivatives(method, *primals)
    _, push = jax.jvp(partial(_gradient, method, at=at, regime=regime), (problem,), (change,))
    return at, solve_hessian(method, problem, at, regime, jax.tree.map(jnp.negative, push))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def cost_change(method: Method, problem: Problem, at: Point, regime: Regime) -> Array:
    """Zero, with the derivatives of an exact optimum's cost. The first is in the multipliers."""
    return jnp.zeros_like(at.duals[:, 0])


@cost_change.defjvp
@standard_rules()
def _cost_change_jvp(method: Method, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (problem, at, regime), (change, _, _) = primals, tangents
    _, slope = jax.jvp(partial(lagrangian, method, at=at, regime=regime), (problem,), (change,))
    return cost_change(method, *primals), slope
