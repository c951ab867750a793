"""The safety layer: the nearest dispatch that meets every limit."""

import dataclasses
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import programs, units
from ldfjax.layer.dispatches import as_outputs, is_balancing, screen_outputs
from ldfjax.layer.options import Backend, Model, Options, check_options, may_hold
from ldfjax.layer.rows import Rows, rows_of
from ldfjax.layer.screening import screen
from ldfjax.layer.solution import Solution
from ldfjax.layer.solving import solve_screened
from ldfjax.layer.three_phase.opf import solving as three_phase
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.arrays import Values

_LAST_RESORT = 1e5  # what shedding costs, over a typical slope of the distance


@overload
def project(feeder: ThreePhaseFeeder, **options: Any) -> ThreePhaseSolution: ...
@overload
def project(feeder: Feeder, **options: Any) -> Solution: ...
def project(  # type: ignore[misc]
    feeder: Feeder | ThreePhaseFeeder,
    *,
    p_gen: Values,
    q_gen: Values = None,
    weights: Values = 1.0,
    model: Model = "ac",
    backend: Backend = "auto",
    smoothing: ArrayLike = 0.0,
    max_iterations: int = 500,
) -> Solution | ThreePhaseSolution:
    """Find the dispatch that meets every limit and is nearest to a wish, in least squares.

    The first generator at each substation balances its tree, so its wish is left out. So is that
    of an offer to shed load, which is used only where no dispatch can do without it. Every output
    can be differentiated by the wish and by every number in `feeder`.

    Args:
        feeder: one scenario, or a batch. A `ThreePhaseFeeder` gives a `ThreePhaseSolution`.
        p_gen: `[*batch, generator]`, the outputs wished for, in MW.
        q_gen: likewise in MVAr. By default, reactive outputs do whatever brings `p_gen` nearest.
            Where `q_per_p` ties some to real power, the distance counts only the rest.
        weights: `[*batch, generator]`, what each one's squared distance counts for. They are
            positive, and one of twice the weight moves half as far for the same effect.
        model: "ac" for the exact equations. What is safe in "linear" may not be so on the grid.
        backend, max_iterations: as in `solve`.
        smoothing: as in `solve`. It keeps the answer inside the limits, and its gradient alive.

    Returns:
        The safe dispatch. Its `cost` is what that dispatch costs at the feeder's offers. Its prices
        are the derivatives of half the weighted squared distance, so they show which limits moved
        the wish.

    Examples:
        >>> feeder = Feeder.build(
        ...     bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 0.2], branch_from=[1], branch_to=[2],
        ...     r=0.01, x=0.01, flow_limit=0.5, gen_bus=[1], gen_cost=50.0, p_min=-10.0,
        ... ).add_generator(2, cost=0.0, p_max=2.0)
        >>> print(project(feeder, p_gen=[0.0, 1.5]).p_gen.round(2))
        [-0.5  0.7]
    """
    feeder = getattr(feeder, "feeder", feeder)  # of the result of `read_scenarios`
    if isinstance(feeder, ThreePhaseFeeder):
        wished = {"p_gen": p_gen} | ({} if q_gen is None else {"q_gen": q_gen})
        return three_phase.project(
            feeder, wished, weights, model, backend, smoothing, max_iterations
        )
    options = check_options("project", feeder, model, backend, smoothing, max_iterations)
    wish = {"gen_cost": as_outputs(feeder, "p_gen", p_gen)}
    if q_gen is not None:
        wish["reactive_cost"] = as_outputs(feeder, "q_gen", q_gen)
    weights = as_outputs(feeder, "weights", weights)
    unwished = is_balancing(feeder) | feeder.is_shedding
    if not may_hold(weights, lambda given: np.all(unwished | (given > 0) & (given < np.inf))):
        raise InputError("weights must be positive and finite.")
    given = feeder.numbers(), rows_of(feeder, model), is_balancing(feeder)
    return programs.call(_project, options, *given, wish, weights, smoothing)


def _project(
    numbers: dict[str, Array],
    rows: Rows,
    balancing: Array,
    wish: dict[str, Array],
    weights: Array,
    smoothing: Array,
    options: Options,
) -> Solution:
    given = screen(numbers, rows, options)
    feeder, free = given.feeder, jnp.zeros(len(balancing))
    unwished = balancing | (rows.is_shedding > 0)
    costs: dict[str, Any] = {"reactive_cost": free, "reactive_cost_quadratic": free}
    given, weights = screen_outputs(given, unwished, jnp.where(weights > 0, weights, jnp.nan))
    wished = {}
    for name, outputs in wish.items():
        given, wished[name] = screen_outputs(given, unwished, outputs)
    if "reactive_cost" in wished:
        wished["reactive_cost"] -= feeder.q_per_p * wished["gen_cost"]
    for name, outputs in wished.items():  # ½ weight (x − wish)², less its constant
        costs |= {name: -weights * outputs, f"{name}_quadratic": weights / 2}
    nearest = dataclasses.replace(feeder, **costs)
    if options.has_shedding:
        nearest = _with_last_resort(nearest, feeder, rows)
    return solve_screened(given._replace(feeder=nearest), rows, smoothing, options, priced=feeder)


def _with_last_resort(nearest: Feeder, priced: Feeder, rows: Rows) -> Feeder:
    """Make shedding far dearer than any distance, and keep the proportions of its prices."""
    is_shedding, (_, slope) = rows.is_shedding > 0, units.power_and_price(nearest, rows)
    size = jnp.log(jnp.where(priced.gen_cost == 0, 1.0, jnp.abs(priced.gen_cost)))
    typical = jnp.exp(jnp.mean(size, axis=-1, keepdims=True, where=is_shedding))
    factor = jax.lax.stop_gradient(_LAST_RESORT * slope / typical)
    costs: dict[str, Any] = {
        name: jnp.where(is_shedding, factor * getattr(priced, name), getattr(nearest, name))
        for name in ("gen_cost", "reactive_cost")
    }
    return dataclasses.replace(nearest, **costs)
