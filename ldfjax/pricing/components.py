"""Why a price is what it is: its four parts, and the limits behind them.

A locational marginal price is the substation's, plus what one more MW at the bus does to the
losses, the rated flows and the bounded voltages, each at its own price.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.errors import InputError
from ldfjax.layer import Solution
from ldfjax.network import Feeder, physics
from ldfjax.network.arrays import pair
from ldfjax.network.batches import fill_failed
from ldfjax.network.layout import Label
from ldfjax.network.programs import compiled
from ldfjax.pricing.binding import NEGLIGIBLE, binding_limits
from ldfjax.pricing.multipliers import price_steps
from ldfjax.pricing.response import State, net_demand, response, state_of

PARTS = ("energy", "congestion", "voltage", "loss")


class Parts(NamedTuple):
    """The parts of one of the two prices, in the AC model.

    Attributes:
        energy, congestion, voltage, loss: as in `PriceComponents`.
    """

    energy: Float[Array, "*batch bus"]
    congestion: Float[Array, "*batch bus"]
    voltage: Float[Array, "*batch bus"]
    loss: Float[Array, "*batch bus"]


class LosslessParts(NamedTuple):
    """The parts of one of the two prices, in the linear model. They unpack as three.

    Attributes:
        energy, congestion, voltage: as in `PriceComponents`.
    """

    energy: Float[Array, "*batch bus"]
    congestion: Float[Array, "*batch bus"]
    voltage: Float[Array, "*batch bus"]

    @property
    def loss(self) -> Array:
        """Zero, or NaN for a scenario that failed."""
        return 0 * abs(self.energy)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PriceComponents:
    """Four arrays that add up to the real (row 0) and reactive (row 1) price at every bus.

    Attributes:
        energy: the price at the bus's substation.
        congestion: what the ratings add.
        voltage: what the voltage limits add.
        loss: the marginal losses of lines and shunts, at the substation's prices. It is zero in
            the linear model.
        model: the solution's.
    """

    energy: Float[Array, "*batch 2 bus"]
    congestion: Float[Array, "*batch 2 bus"]
    voltage: Float[Array, "*batch 2 bus"]
    loss: Float[Array, "*batch 2 bus"]
    model: str = field(default="linear", metadata={"static": True})

    @property
    def p(self) -> Parts | LosslessParts:
        """The parts of `price_p`."""
        return self._row(0)

    @property
    def q(self) -> Parts | LosslessParts:
        """The parts of `price_q`."""
        return self._row(1)

    def _row(self, row: int) -> Parts | LosslessParts:
        kind = LosslessParts if self.model == "linear" else Parts
        return kind(*(getattr(self, name)[..., row, :] for name in kind._fields))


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


@compiled
def price_components(feeder: Feeder, solution: Solution) -> PriceComponents:
    """Split both prices at every bus into energy, congestion, voltage and loss.

    Each part comes from its own multipliers, so their sum is a check on the solution.

    Args:
        feeder: the one that was solved.
        solution: from `solve` or `schedule`, in either model.

    Returns:
        The parts, per MWh and per MVArh. They are NaN for a scenario that failed.
    """
    safe, state, worth = _priced_state(feeder, solution)
    energy = pair(safe.price_p, safe.price_q)[..., feeder.tree.root]
    nothing = jnp.zeros_like(energy)
    _, change = jax.linearize(response(feeder, safe, state), nothing)

    def part(*names: str) -> Array:
        def cost(extra: Array) -> Array:
            moved = change(extra)
            return jnp.array([(getattr(worth, n) * getattr(moved, n)).sum() for n in names]).sum()

        return jax.grad(cost)(nothing)

    parts = PriceComponents(
        energy=energy,
        congestion=part("flow_from", "flow_to"),
        voltage=part("squared_voltage"),
        loss=part("loss"),
        model=solution.model,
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
    if bus not in feeder.layout.bus_index:
        raise InputError(f"The feeder has no bus {bus!r}.")
    return _causes(feeder, solution, feeder.layout.bus_index[bus])


@compiled
def _causes(feeder: Feeder, solution: Solution, position: int) -> PriceCauses:
    safe, state, worth = _priced_state(feeder, solution)
    binding = binding_limits(feeder, solution)
    nothing = jnp.zeros_like(state.loss)
    _, change = jax.linearize(response(feeder, safe, state), nothing)
    real, reactive = (change(nothing.at[..., row, position].set(1)) for row in (0, 1))
    costs = [jax.tree.map(jnp.multiply, worth, each) for each in (real, reactive)]
    lines = pair(*((cost.flow_from + cost.flow_to).sum(axis=-2) for cost in costs))
    voltages = pair(*(cost.squared_voltage for cost in costs))
    causes = PriceCauses(
        energy=worth.loss[..., position],
        lines=jnp.where(binding.lines[..., None, :], lines, 0),
        voltage_limits=jnp.where(binding.voltages[..., None, :], voltages, 0),
        loss=pair(*(cost.loss.sum(axis=-2) for cost in costs)).sum(axis=-1),
    )
    return fill_failed(solution.ok, causes, jnp.nan)


def _priced_state(feeder: Feeder, solution: Any) -> tuple[Solution, State, State]:
    """The solution with harmless numbers where it failed, its state, and what that is worth."""
    found, expected = solution.price_p.shape, (*feeder.batch_shape, len(feeder.bus_ids))
    sizes = zip(reversed(found), reversed(expected), strict=False)
    if len(found) < len(expected) or any(ours not in (1, theirs) for theirs, ours in sizes):
        raise InputError(
            f"The solution has prices of shape {found}, but this feeder's would have {expected}. "
            "Pass the feeder that was solved."
        )
    safe = fill_failed(solution.ok, solution, 0)
    safe = dataclasses.replace(safe, voltage=fill_failed(solution.ok, solution.voltage, 1))
    state = state_of(feeder, safe.model, safe.p_flow, safe.q_flow, safe.voltage)
    prices = pair(safe.price_p, safe.price_q)
    closed = feeder.flow_limit <= NEGLIGIBLE * physics.power_scale(feeder)[..., None]

    def along(flow: Array, price: Array) -> Array:
        """A rating's price points along the flow. It fades with a flow that is below the rating."""
        limit = jnp.where(closed | jnp.isinf(feeder.flow_limit), 1, feeder.flow_limit)
        radius = jnp.sqrt(jnp.maximum((flow**2).sum(axis=-2), limit**2))
        return flow * jnp.where(closed, 0, price / radius)[..., None, :]

    to_price = safe.flow_price_to
    worth = State(
        loss=prices[..., feeder.tree.root],
        flow_from=along(state.flow_from, safe.flow_price - to_price),
        flow_to=along(state.flow_to, to_price),
        squared_voltage=-safe.voltage_price / (2 * abs(safe.voltage)),
    )
    across = jnp.where(closed[..., None, :], _price_without_flow(feeder, prices, state, worth), 0)
    return safe, state, worth._replace(flow_from=worth.flow_from + across)


def _price_without_flow(feeder: Feeder, prices: Array, state: State, worth: State) -> Array:
    """What a rating of zero is worth: the step in price, less what the fall in voltage costs.

    The branch equations are homogeneous, so raising the voltage below such a line by a share raises
    every flow and squared voltage there by that share. That gives the value of the voltage.
    """
    tree = feeder.tree
    rents = (worth.flow_from * state.flow_from + worth.flow_to * state.flow_to).sum(axis=-2)
    gains = (prices * net_demand(feeder, state)).sum(axis=-2) - tree.to_buses(rents)
    gains = tree.subtree_sum(gains - worth.squared_voltage * state.squared_voltage)
    value = (gains * physics.voltage_gain(feeder) / state.squared_voltage)[..., tree.downstream]
    step = price_steps(feeder, prices) - physics.voltage_drop(feeder) * value[..., None, :]
    return jnp.where(tree.direction > 0, step, -step)
