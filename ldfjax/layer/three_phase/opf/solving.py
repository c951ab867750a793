"""The optimal power flow of a `ThreePhaseFeeder`, and the projection onto its limits."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import programs
from ldfjax.layer.answers import clip
from ldfjax.layer.dispatches import as_outputs
from ldfjax.layer.options import check_iteration, may_hold
from ldfjax.layer.screening import rounding_of, with_status
from ldfjax.layer.three_phase import screening, state
from ldfjax.layer.three_phase.circuit import take
from ldfjax.layer.three_phase.opf import answers, implicit, starts
from ldfjax.layer.three_phase.opf import problem as problems
from ldfjax.layer.three_phase.opf.collapse import is_beyond_collapse
from ldfjax.layer.three_phase.opf.fixed import with_fixed_values
from ldfjax.layer.three_phase.opf.implicit import Method, Point
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.layer.three_phase.opf.system import System, system_of
from ldfjax.layer.three_phase.screening import Screened
from ldfjax.network.arrays import Values
from ldfjax.network.physics import dispatch_cost
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.solver.models.three_phase.opf.problem import Scales
from ldfjax.solver.problem import FAR
from ldfjax.solver.status import Status

_NOISE = 1e-8  # in pu, and as a share of a rating: what a hard limit may be broken by too


class _Static(NamedTuple):
    wiring: Wiring
    backend: str
    max_iterations: int
    exact: bool


def _check(
    feeder: ThreePhaseFeeder,
    model: str | None,
    backend: str,
    smoothing: ArrayLike,
    max_iterations: int,
) -> Any:
    screening.check_options(model, backend)
    check_iteration(smoothing, max_iterations)
    exact = not may_hold(smoothing, lambda value: value > 0)
    return _Static(feeder.wiring, backend, int(max_iterations), exact)


def solve(
    feeder: ThreePhaseFeeder,
    model: str | None,
    backend: str,
    smoothing: ArrayLike,
    max_iterations: int,
    start: Any,
) -> ThreePhaseSolution:
    static = _check(feeder, model, backend, smoothing, max_iterations)
    earlier = None if start is None else iterate_of("start", start, feeder)
    return programs.call(_three_phase_solve, static, feeder.numbers(), smoothing, earlier)


def iterate_of(name: str, solution: Any, feeder: ThreePhaseFeeder) -> Array:
    """The solver's own numbers in a solution, which must fit the feeder and its batch."""
    if not isinstance(solution, ThreePhaseSolution):
        raise InputError(f"{name} must be a ThreePhaseSolution, not a {type(solution).__name__}.")
    *batch, size = np.shape(solution.iterate) or (0,)
    if not size:
        raise InputError(f"{name} has no iterate, which files do not keep. Solve the feeder again.")
    if size != sum(starts.iterate_sizes(system_of(feeder.wiring))):
        raise InputError(f"{name} is of a feeder with other nodes, lines, loads or generators.")
    try:
        np.broadcast_shapes(batch, feeder.batch_shape)
    except ValueError:
        own = feeder.batch_shape
        raise InputError(
            f"{name} has the batch axes {tuple(batch)}, and the feeder has {own}."
        ) from None
    return solution.iterate


def _three_phase_solve(
    numbers: dict[str, Array], smoothing: Array, start: Array | None, options: _Static
) -> ThreePhaseSolution:
    given = screening.screen(options.wiring, numbers)
    if start is not None:
        if np.broadcast_shapes(start.shape[:-1], given.valid.shape) != given.valid.shape:
            raise InputError(
                f"start has the batch axes {start.shape[:-1]}, which the problem lacks."
            )
        start = given.flat(jax.lax.stop_gradient(start).astype(float))
    return _solve(given, numbers, smoothing, options, start=start)


def project(
    feeder: ThreePhaseFeeder,
    wish: dict[str, Values],
    weights: Values,
    model: str,
    backend: str,
    smoothing: ArrayLike,
    max_iterations: int,
) -> ThreePhaseSolution:
    static = _check(feeder, model, backend, smoothing, max_iterations)
    outputs = {
        name: as_outputs(feeder, name, x) for name, x in (wish | {"weights": weights}).items()
    }
    if not may_hold(
        outputs["weights"], lambda given: np.all((given[..., 1:] > 0) & (given[..., 1:] < np.inf))
    ):
        raise InputError("weights must be positive and finite.")
    return programs.call(_three_phase_project, static, feeder.numbers(), outputs, smoothing)


def _three_phase_project(
    numbers: dict[str, Array], wish: dict[str, Array], smoothing: Array, options: _Static
) -> ThreePhaseSolution:
    wish = wish | {"weights": jnp.where(wish["weights"] > 0, wish["weights"], jnp.nan)}
    given = screening.screen(options.wiring, numbers, wish)
    feeder, weights, p = given.feeder, given.outputs["weights"], given.outputs["p_gen"]
    # ½ weight (x − wish)², less its constant
    costs: dict[str, Any] = {"gen_cost": -weights * p, "gen_cost_quadratic": weights / 2}
    costs |= dict.fromkeys(("reactive_cost", "reactive_cost_quadratic"), jnp.zeros_like(p[:1]))
    if "q_gen" in wish:
        free = given.outputs["q_gen"] - feeder.q_per_p * p
        costs |= {"reactive_cost": -weights * free, "reactive_cost_quadratic": weights / 2}
    nearest = given._replace(feeder=dataclasses.replace(feeder, **costs))
    return _solve(nearest, numbers, smoothing, options, priced=feeder)


def _solve(
    given: Screened,
    numbers: dict[str, Array],
    smoothing: Array,
    options: _Static,
    start: Array | None = None,
    priced: ThreePhaseFeeder | None = None,
) -> ThreePhaseSolution:
    """The cost is that of the `priced` feeder's offers, if they are not the ones minimised."""
    system, feeder = system_of(options.wiring), given.feeder
    method = Method(system, *options[1:])
    circuit, has_impedance = screening.circuit_of(system.rows, feeder)
    valid = given.flat(given.valid, 0) & has_impedance
    power, price = problems.power_and_price(feeder)
    gap, (power, price) = smoothing * power * price, jax.lax.stop_gradient((power, price))
    rounding = rounding_of(numbers[name] for name in ("p_min", "p_max", "q_min", "q_max", "s_max"))
    limits = problems.loosened(system, feeder, power, rounding)
    is_empty = problems.has_no_output(feeder, limits)

    problem = problems.to_problem(system, feeder, circuit, limits, gap)
    none = jnp.zeros((1, sum(starts.iterate_sizes(system))))
    is_warm = (
        jnp.isfinite(start).all(axis=1, keepdims=True) if start is not None else none[:, :1] > 0
    )
    earlier = starts.unflatten(system, none if start is None else jnp.where(is_warm, start, 0.0))
    offers = starts.with_starts(system, problem.offers, limits, earlier, power, price)
    barrier = jnp.where((valid & ~is_empty)[:, None], problem.barrier, FAR)
    barrier = jnp.broadcast_to(barrier, (given.scenarios, 1))
    scales = Scales(power, price, barrier, 1.0 * is_warm)
    found, regime = implicit.find_optimum(method, problem._replace(offers=offers), earlier, scales)

    limits, regime = with_fixed_values(system, feeder, limits, found, regime, power)
    problem = problem._replace(bounds=problems.to_bounds(system, limits, regime.sides))
    at = implicit.with_derivatives(method, problem, found, regime)
    fields = _measure(system, feeder, circuit, problem, at, regime)
    cost = dispatch_cost(priced or feeder, fields["p_gen"], fields["q_gen"])
    cost += implicit.penalties_paid(method, problem, at, regime)
    if options.exact and priced is None:
        cost = jax.lax.stop_gradient(cost) + implicit.cost_change(method, problem, at, regime)
    fields |= {"cost": cost + feeder.fixed_cost, "is_global": jnp.zeros(1, bool)}

    status = jnp.where(is_empty, int(Status.INFEASIBLE), regime.ending.status[:, 0])
    is_beyond = is_beyond_collapse(feeder, fields, status == int(Status.OK), options.backend)
    status = jnp.where(is_beyond, int(Status.COLLAPSED), status)
    fields = {name: given.whole(array) for name, array in fields.items()}
    return ThreePhaseSolution(
        **with_status(fields, given.whole(status), given.whole(valid), given.dtype),
        iterations=given.whole(regime.ending.iterations[:, 0]).astype("int32"),
    )


def _measure(
    system: System,
    feeder: ThreePhaseFeeder,
    circuit: Any,
    problem: Any,
    at: Point,
    regime: implicit.Regime,
) -> dict[str, Any]:
    impedance, z = problems.impedances(system, feeder), at.unknowns
    voltage = answers.voltages(system, impedance, z)
    fields = state.measure(system.rows, circuit, voltage, answers.line_currents(system, z))
    fields |= state.against_limits(feeder, fields)
    for name, penalty, noise in (
        ("voltage_violation", feeder.voltage_penalty, _NOISE),
        ("flow_violation", feeder.flow_penalty, _NOISE * feeder.flow_limit),
    ):
        fields[name] = jnp.where((penalty < FAR) & (fields[name] > noise), fields[name], 0.0)

    p, free = take(z, system.order.offer)
    p, free = clip(p, feeder.p_min, feeder.p_max), clip(free, feeder.q_min, feeder.q_max)
    at = Point(z, implicit.duals_of(problem, at.duals, regime))
    here = implicit.local_limits(system, problem, z)
    fields |= answers.prices(system, impedance, voltage, at, here, regime.sides)
    iterate = starts.flatten(starts.Iterate(*at, regime.sides))
    return fields | {"p_gen": p, "q_gen": free + feeder.q_per_p * p, "iterate": iterate}
