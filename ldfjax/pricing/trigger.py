"""Following prices along a time series, solving only when they may have moved."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax import layer
from ldfjax.errors import InputError
from ldfjax.layer import Model, Solution
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.pricing import offers
from ldfjax.pricing.binding import (
    NEGLIGIBLE,
    apparent_flow,
    binding_inverters,
    binding_limits,
    dispatch_scale,
)

_WATCHED = ("p_flow", "q_flow", "voltage")


class TrackedPrices(NamedTuple):
    """Per step, the prices of the latest solve (NaN if it failed), and whether it is new.

    Attributes:
        price_p, price_q: per MWh and per MVArh.
        solved: whether the step was solved.
    """

    price_p: Float[Array, "step bus"]
    price_q: Float[Array, "step bus"]
    solved: Bool[Array, " step"]


def track_prices(series: Feeder, threshold: float, *, model: Model = "linear") -> TrackedPrices:
    """Hold the prices of one solve until they may be off by over `threshold`, then solve again.

    Each step is predicted to first order from the latest solve. A solve follows if a price is
    predicted to drift by more than the threshold, an offer to be undercut by as much, or a
    generator, line or voltage to cross a limit, where prices can jump.

    This is a heuristic and no guarantee: binding lines curve the solution, so a limit can be
    reached sooner than predicted.

    Args:
        series: one batch axis, time, along which any field may vary.
        threshold: per MWh.
        model: "linear" or "ac".

    Returns:
        The prices that are held at each step.
    """
    refuse_three_phases("track_prices", series)
    if len(series.batch_shape) != 1 or series.batch_shape == (0,):
        raise InputError(f"A time series needs one axis of steps, not {series.batch_shape}.")
    if not isinstance(threshold, jax.core.Tracer) and not threshold >= 0:
        raise InputError(f"The threshold is a change in price of 0 or more, not {threshold}.")
    return _track(series, 1.0 * threshold, model)  # an integer would compile a second program


@compiled
def _track(series: Feeder, threshold: float, model: Model) -> TrackedPrices:
    (steps,) = series.batch_shape

    def solve_and_hold(state: tuple[Array, TrackedPrices]) -> tuple[Array, TrackedPrices]:
        start, record = state
        solution, still_holds = _solve_and_watch(series.select(start), threshold, model)
        stop = jax.lax.while_loop(
            lambda step: (step < steps) & still_holds(series.select(jnp.minimum(step, steps - 1))),
            lambda step: step + 1,
            start + 1,
        )
        return stop, TrackedPrices(
            record.price_p.at[start].set(solution.price_p),
            record.price_q.at[start].set(solution.price_q),
            record.solved.at[start].set(True),
        )

    blank = jnp.zeros((steps, len(series.bus_ids)), jnp.result_type(*jax.tree.leaves(series)))
    empty = jnp.array(0), TrackedPrices(blank, blank, jnp.zeros(steps, bool))
    _, record = jax.lax.while_loop(lambda state: state[0] < steps, solve_and_hold, empty)
    latest = jax.lax.cummax(jnp.where(record.solved, jnp.arange(steps), 0))
    return TrackedPrices(record.price_p[latest], record.price_q[latest], record.solved)


def _solve_and_watch(
    feeder: Feeder, threshold: float, model: Model
) -> tuple[Solution, Callable[[Feeder], Array]]:
    """Solve, and return a test of whether the prices should still serve for a later feeder."""
    solution, respond = jax.linearize(partial(layer.solve, model=model), feeder)
    binding, full = binding_limits(feeder, solution), binding_inverters(feeder, solution)
    rounding = NEGLIGIBLE * dispatch_scale(feeder, solution)

    def still_holds(later: Feeder) -> Array:
        # A limit that comes or goes leaves inf or NaN in the response, which fails every test.
        move = respond(jax.tree.map(lambda a, b: jnp.where(a == b, 0, a - b), later, feeder))
        later = as_offers(later)
        output = pair(solution.p_gen + move.p_gen, solution.q_gen + move.q_gen)
        decided = offers.decisions(later, *output)
        to_spare = pair(later.p_max, later.q_max) - decided
        to_shed = decided - pair(later.p_min, later.q_min)
        moved = {name: getattr(solution, name) + getattr(move, name) for name in _WATCHED}
        ahead = dataclasses.replace(solution, **moved)
        flow, voltage = apparent_flow(later, ahead), ahead.voltage
        prices = pair(solution.price_p + move.price_p, solution.price_q + move.price_q)
        s_price = solution.s_price + move.s_price
        crowding = jnp.where(full & (later.s_max > 0), s_price * output / later.s_max, 0)
        margin = offers.earnings(later, prices[..., feeder.tree.gen_bus] - crowding)
        margin -= offers.marginal_offers(later, decided)
        exempt = binding.voltages | feeder.layout.has_fixed_voltage
        tests = [
            solution.ok,
            jnp.maximum(abs(move.price_p), abs(move.price_q)) <= threshold,
            jnp.minimum(to_spare, to_shed) >= -rounding,
            # No generator would gain more than the threshold by leaving its limit.
            (abs(margin) <= threshold) | (jnp.where(margin > 0, to_spare, to_shed) <= rounding),
            # What binds follows its limit, but its straight-line prediction would leave the curve.
            binding.lines | (flow <= later.flow_limit + rounding),
            jnp.where(full, s_price >= 0, jnp.hypot(*output) <= later.s_max + rounding),
            # A soft limit that is broken stays so.
            (solution.flow_violation <= rounding) | (flow >= later.flow_limit),
            (solution.voltage_violation <= NEGLIGIBLE)
            | (voltage <= later.v_min)
            | (voltage >= later.v_max),
            exempt | (later.v_min - NEGLIGIBLE <= voltage) & (voltage <= later.v_max + NEGLIGIBLE),
        ]
        return jnp.stack([test.all() for test in tests]).all()

    return solution, still_holds
