"""The optimal power flow of one period."""

from collections.abc import Callable
from typing import Any, overload

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import answers, elastic, programs, starts, units
from ldfjax.layer.options import Backend, HasFeeder, Model, Options, check_options, feeder_of
from ldfjax.layer.rows import Rows, rows_of, topology
from ldfjax.layer.screening import Screened, flatten, screen, unflatten, with_status
from ldfjax.layer.solution import Solution
from ldfjax.layer.starts import Start
from ldfjax.layer.three_phase.opf import solving as three_phase
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.physics import dispatch_cost
from ldfjax.solver.dispatch import Method
from ldfjax.solver.implicit import is_global, optimal_value, optimum
from ldfjax.solver.lagrangian import objective
from ldfjax.solver.problem import Outcome, Problem, Topology, Unknowns, WarmStart


@overload
def solve(feeder: ThreePhaseFeeder, **options: Any) -> ThreePhaseSolution: ...
@overload
def solve(feeder: Feeder | HasFeeder, **options: Any) -> Solution: ...
def solve(  # type: ignore[misc]
    feeder: Feeder | ThreePhaseFeeder | HasFeeder,
    *,
    model: Model | None = None,
    backend: Backend = "auto",
    smoothing: ArrayLike = 0.0,
    max_iterations: int = 500,
    constraints: Callable[..., Any] | None = None,
    start: Solution | ThreePhaseSolution | None = None,
) -> Solution | ThreePhaseSolution:
    """Find the cheapest dispatch that meets every limit, and its prices.

    Every output can be differentiated by every number in `feeder`, to any order. The solver works
    in float64 whatever the program does, and the outputs have the dtype of the inputs.

    Args:
        feeder: one scenario, a batch, or what `read_scenarios` returns. A `ThreePhaseFeeder` gives
            a `ThreePhaseSolution`, at the taps and capacitor states that it holds.
        model: "linear" for LinDistFlow, which has no losses, or "ac" for the exact equations. The
            default is "linear", but three phases have only "ac".
        backend: "cpu" or "cuda" for the compiled kernel, "xla" for pure JAX, or "auto" for the one
            that suits the platform and the batch. "cvxpylayers" is the slow reference.
        smoothing: stop on the central path where the duality gap is this share of the cost scale:
            about total demand times the root mean square of the offers' costs. There every output
            is smooth, whereas exact prices are flat or jump.
        max_iterations: give up on a scenario after this many steps.
        constraints: your own constraints, for the "cvxpylayers" back end.
        start: a solution of this feeder with other numbers, one for all scenarios or one for each.
            The nearer it is, the fewer iterations are needed. It is not differentiated, and only in
            the AC model can it lead to another optimum. "cvxpylayers" ignores it.

    Returns:
        The dispatch, flows, voltages and prices, with the feeder's batch axes and a status for each
        scenario.

    Examples:
        >>> import ldfjax
        >>> feeder = ldfjax.load("case141_der")
        >>> print(f"{solve(feeder).cost:.3f} {solve(feeder, model='ac').cost:.3f}")
        393.134 397.974
    """
    if constraints is not None and backend != "cvxpylayers":
        raise InputError('Your own constraints need backend="cvxpylayers".')
    feeder = getattr(feeder, "feeder", feeder)  # of the result of `read_scenarios`
    if isinstance(feeder, ThreePhaseFeeder):
        return three_phase.solve(feeder, model, backend, smoothing, max_iterations, start)
    feeder, model = feeder_of(feeder), "linear" if model is None else model
    options = check_options("solve", feeder, model, backend, smoothing, max_iterations)
    earlier = starts.check(start, Solution, feeder)
    if backend == "cvxpylayers":
        return _solve_with_reference(feeder, constraints, options)
    given = feeder.numbers(), rows_of(feeder, model), smoothing, earlier
    return programs.call(_solve, options, *given)


def _solve(
    numbers: dict[str, Array], rows: Rows, smoothing: Array, start: Start, options: Options
) -> Solution:
    return solve_screened(screen(numbers, rows, options), rows, smoothing, options, start=start)


def solve_screened(
    given: Screened,
    rows: Rows,
    smoothing: Array,
    options: Options,
    priced: Feeder | None = None,
    start: Start = None,
) -> Solution:
    """The cost is that of the `priced` feeder's offers, if they are not the ones minimised."""
    feeder, batch = given.feeder, given.valid.shape
    power, price = units.power_and_price(feeder, rows)
    unit = units.scales(feeder, rows, power, price, options)
    problem = units.to_problem(
        feeder, rows, unit, smoothing * power * price, given.rounding, options
    )
    problem = elastic.soften(problem, feeder, rows, unit, options)
    method = options.method(len(rows.inverter_row))
    warm = (
        starts.to_warm_start(start, feeder, rows, problem.buses, unit, options) if start else None
    )
    flat = flatten(problem, batch), flatten(warm, batch)
    # A distance has negative costs too, but they are no negative prices.
    tree = topology(rows) if priced is None else topology(rows, extra_starts=0)
    found = minimise(method, tree, *flat, options.exact)
    at, outcome, value, convex = unflatten(found, batch)

    fields = answers.from_unknowns(feeder, rows, problem, at, unit, options)
    cost = dispatch_cost(priced or feeder, fields["p_gen"], fields["q_gen"]) + feeder.fixed_cost
    cost += elastic.penalty(problem, at, rows, unit)
    if priced is None:
        value = value * (unit.power * unit.price)[..., 0] + feeder.fixed_cost
        cost = answers.with_slope_of(value, cost)
    fields |= {"cost": cost, "is_global": convex}
    return Solution(
        **with_status(fields, outcome.status[..., 0], given.valid, given.dtype),
        iterations=outcome.iterations[..., 0].astype("int32"),
        model=options.model,
    )


def minimise(
    method: Method, tree: Topology, problem: Problem, warm: WarmStart | None, exact: bool
) -> tuple[Unknowns, Outcome, Array, Array]:
    """The optimum, how the solve ended, its value, and whether it is proven global."""
    at, outcome = optimum(method, tree, problem, warm)
    if exact:
        value = optimal_value(method, tree, problem, at)
    else:
        value = objective(problem.offers, at.offers.output)
    return at, outcome, value, is_global(method, tree, problem, at)


def _solve_with_reference(feeder: Feeder, constraints: Any, options: Options) -> Solution:
    from ldfjax.reference import solve_with_cvxpylayers

    if not options.exact:
        raise InputError('The "cvxpylayers" back end has no smoothing. Use backend="auto".')
    if not options.equations.IS_AFFINE:
        raise InputError(
            'The "cvxpylayers" back end has only the linear model. Use backend="auto".'
        )
    if feeder.has_soft_limits:
        raise InputError('The "cvxpylayers" back end has no soft limits. Use backend="auto".')
    fields = dict(solve_with_cvxpylayers(feeder, constraints=constraints))
    none = jnp.where(fields["ok"], 0, fields["cost"])  # NaN where the scenario failed
    return Solution(
        **fields,
        losses=none,
        is_global=fields["ok"],
        flow_price_to=jnp.broadcast_to(none[..., None], fields["flow_price"].shape),
        voltage_violation=jnp.broadcast_to(none[..., None], fields["voltage"].shape),
        flow_violation=jnp.broadcast_to(none[..., None], fields["flow_price"].shape),
    )
