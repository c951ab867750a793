"""Why a price is what it is: its four parts, and the limits behind them.

A locational marginal price is the substation's, plus what one more MW at the bus does to the
losses, the rated flows and the bounded voltages, each at its own price.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.errors import InputError
from ldfjax.layer import Solution, ThreePhaseSolution
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.layer.options import has_losses
from ldfjax.layer.three_phase.components import split
from ldfjax.network import Feeder, ThreePhaseFeeder, physics
from ldfjax.network.arrays import pair
from ldfjax.network.batches import fill_failed
from ldfjax.network.layout import Label
from ldfjax.network.programs import compiled
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.pricing.binding import binding_limits
from ldfjax.pricing.multipliers import price_steps
from ldfjax.pricing.response import (
    State,
    is_rated_zero,
    net_demand,
    response,
    state_of,
    usable_rating,
    with_loads_as_shunts,
)

PARTS = ("energy", "congestion", "voltage", "loss")


class Parts(NamedTuple):
    """The parts of one of the two prices, which add up to it.

    Attributes:
        energy, congestion, voltage, loss: as in `PriceComponents`.
    """

    energy: Float[Array, "*batch bus"]
    congestion: Float[Array, "*batch bus"]
    voltage: Float[Array, "*batch bus"]
    loss: Float[Array, "*batch bus"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PriceComponents:
    """Four arrays that add up to the real (row 0) and reactive (row 1) price at every bus.

    Of a `ThreePhaseFeeder`, the last axis holds the nodes or the loads.

    Attributes:
        energy: the price at the bus's substation.
        congestion: what the ratings add.
        voltage: what the voltage limits add.
        loss: the marginal losses of lines and shunts, and the change in demand that follows the
            voltage, at the substation's prices. It is zero in the linear model.
    """

    energy: Float[Array, "*batch 2 bus"]
    congestion: Float[Array, "*batch 2 bus"]
    voltage: Float[Array, "*batch 2 bus"]
    loss: Float[Array, "*batch 2 bus"]

    @property
    def p(self) -> Parts:
        """The parts of `price_p`."""
        return self._row(0)

    @property
    def q(self) -> Parts:
        """The parts of `price_q`."""
        return self._row(1)

    def _row(self, row: int) -> Parts:
        return Parts(*(getattr(self, name)[..., row, :] for name in Parts._fields))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PriceCauses:
    """What each limit adds to the real (row 0) and reactive (row 1) price at one bus.

    Attributes:
        energy: the two prices at the bus's substation.
        lines: per line. It is exactly zero unless the line binds and, in the linear model, feeds
            the bus.
        voltage_limits: per bus with a voltage limit. It is exactly zero unless that limit binds.
        loss: what losses add.
    """

    energy: Float[Array, "*batch 2"]
    lines: Float[Array, "*batch 2 branch"]
    voltage_limits: Float[Array, "*batch 2 bus"]
    loss: Float[Array, "*batch 2"]


def price_components(
    feeder: Feeder | ThreePhaseFeeder,
    solution: Solution | ThreePhaseSolution,
    *,
    per: Literal["node", "load"] = "node",
) -> PriceComponents:
    """Split both prices at every bus, node or load into energy, congestion, voltage and loss.

    Each part comes from its own multipliers, so their sum is a check on the solution.

    Args:
        feeder: the one that was solved.
        solution: from `solve` or `schedule`, in either model.
        per: for a `ThreePhaseFeeder`, "node" splits `node_price_p` and `node_price_q`, and "load"
            splits `price_p` and `price_q`. A balanced feeder has one node at each bus.

    Returns:
        The parts, per MWh and per MVArh. They are NaN for a scenario that failed.
    """
    refuse_other_kind("price_components", feeder, solution)
    if per not in ("node", "load"):
        raise InputError(f'per must be "node" or "load", not {per!r}.')
    if isinstance(feeder, ThreePhaseFeeder) and isinstance(solution, ThreePhaseSolution):
        return PriceComponents(**split(feeder, solution, per=per))
    if per == "load":
        raise InputError('A balanced feeder has its prices by bus, so leave out per="load".')
    return _components(feeder, solution)


@compiled
def _components(feeder: Any, solution: Any) -> PriceComponents:
    change, worth = _priced_response(feeder, solution)
    energy = worth.loss
    nothing = jnp.zeros_like(energy)

    def part(*names: str) -> Array:
        def cost(extra: Array) -> Array:
            moved = change(extra)
            return jnp.array([(getattr(worth, n) * getattr(moved, n)).sum() for n in names]).sum()

        return jax.grad(cost)(nothing)

    parts = PriceComponents(
        energy=energy,
        congestion=part("flow", "carried", "allowed"),
        voltage=part("squared_voltage"),
        loss=part("loss"),
    )
    return fill_failed(solution.ok, parts, jnp.nan)


def price_causes(feeder: Feeder, solution: Solution, bus: Label) -> PriceCauses:
    """Attribute the two prices at one bus to single lines and voltage limits.

    Args:
        feeder: the one that was solved.
        solution: from `solve` or `schedule`, in either model.
        bus: the bus's label.

    Returns:
        The causes, per MWh and per MVArh. They are NaN for a scenario that failed.
    """
    refuse_three_phases("price_causes", feeder)
    refuse_other_kind("price_causes", feeder, solution)
    if bus not in feeder.layout.bus_index:
        raise InputError(f"The feeder has no bus {bus!r}.")
    return _causes(feeder, solution, feeder.layout.bus_index[bus])


@compiled
def _causes(feeder: Feeder, solution: Solution, position: int) -> PriceCauses:
    change, worth = _priced_response(feeder, solution)
    binding = binding_limits(feeder, solution)
    nothing = jnp.zeros_like(worth.loss)
    real, reactive = (change(nothing.at[..., row, position].set(1)) for row in (0, 1))
    costs = [jax.tree.map(jnp.multiply, worth, each) for each in (real, reactive)]
    lines = pair(*((cost.flow + cost.carried + cost.allowed).sum(axis=-2) for cost in costs))
    voltages = pair(*(cost.squared_voltage for cost in costs))
    causes = PriceCauses(
        energy=worth.loss[..., position],
        lines=jnp.where(binding.lines[..., None, :], lines, 0),
        voltage_limits=jnp.where(binding.voltages[..., None, :], voltages, 0),
        loss=pair(*(cost.loss.sum(axis=-2) for cost in costs)).sum(axis=-1),
    )
    return fill_failed(solution.ok, causes, jnp.nan)


def _priced_response(feeder: Feeder, solution: Any) -> tuple[Callable[[Array], State], State]:
    """The change in the state as a linear function of extra demand, and what the state is worth."""
    found, expected = solution.price_p.shape, (*feeder.batch_shape, len(feeder.bus_ids))
    sizes = zip(reversed(found), reversed(expected), strict=False)
    if len(found) < len(expected) or any(ours not in (1, theirs) for theirs, ours in sizes):
        raise InputError(
            f"The solution has prices of shape {found}, but this feeder's would have {expected}. "
            "Pass the feeder that was solved."
        )
    safe = fill_failed(solution.ok, solution, 0)
    safe = dataclasses.replace(safe, voltage=fill_failed(solution.ok, solution.voltage, 1))
    if has_losses(safe.model):
        feeder = with_loads_as_shunts(feeder, safe.voltage)
    state = state_of(feeder, safe.model, safe.p_flow, safe.q_flow, safe.voltage)
    prices = pair(safe.price_p, safe.price_q)
    closed = is_rated_zero(feeder)

    # The multiplier of carried ≤ allowed. A soft rating's price also holds the fall in its penalty.
    by_end = pair(safe.flow_price - safe.flow_price_to, safe.flow_price_to) * usable_rating(feeder)
    fullest = jnp.maximum(state.carried, state.allowed)
    multiplier = jnp.where(closed, 0, by_end / (state.allowed + fullest))
    worth = State(
        loss=prices[..., feeder.tree.root],
        flow=jnp.zeros_like(state.flow),
        carried=multiplier,
        allowed=-multiplier,
        squared_voltage=-safe.voltage_price / (2 * abs(safe.voltage)),
    )
    across = jnp.where(closed, _price_without_flow(feeder, safe.model, prices, state, worth), 0)
    _, change = jax.linearize(response(feeder, safe, state), jnp.zeros_like(worth.loss))
    return change, worth._replace(flow=across)


def _price_without_flow(
    feeder: Feeder, model: str, prices: Array, state: State, worth: State
) -> Array:
    """What a rating of zero is worth: the step in price, less what the fall in voltage costs.

    The branch equations are homogeneous, so raising the squared voltage below such a line by a
    share raises every flow and squared voltage there by that share. That gives the value of the
    voltage.
    """
    tree, follows = feeder.tree, feeder.is_current_rated & has_losses(model)
    rents = 2 * worth.carried * state.carried + jnp.where(follows, worth.allowed * state.allowed, 0)
    rents = rents.sum(axis=-2)
    gains = (prices * net_demand(feeder, state)).sum(axis=-2) - tree.to_buses(rents)
    gains = tree.subtree_sum(gains - worth.squared_voltage * state.squared_voltage)
    value = (gains * physics.voltage_gain(feeder) / state.squared_voltage)[..., tree.downstream]
    step = price_steps(feeder, prices) - physics.voltage_drop(feeder) * value[..., None, :]
    return jnp.where(tree.direction > 0, step, -step)
