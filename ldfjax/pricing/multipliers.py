"""The multipliers that every price is made of."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank, as_floats, pair
from ldfjax.network.labels import labels_of
from ldfjax.network.physics import voltage_drop, voltage_gain
from ldfjax.network.programs import compiled


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Multipliers:
    """A point of the linear model's dual problem. Any numbers will do, from a solve or not.

    An axis of length 2 holds the real and then the reactive quantity.

    Attributes:
        energy: the two prices at each substation.
        line: what each line adds to the two prices of every bus below it. Its length is the line's
            flow price. A line without a rating adds nothing, whatever stands here.
        voltage: the price of each bus's *squared* voltage: positive at a floor, negative at a
            ceiling. It is ignored at a substation and where the limit in question is absent,
            and counts only up to the penalty of a soft one.
    """

    energy: Float[Array, "*#batch 2 substation"]
    line: Float[Array, "*#batch 2 branch"]
    voltage: Float[Array, "*#batch bus"]

    @staticmethod
    @compiled
    def from_prices(
        feeder: Feeder,
        price_p: ArrayLike,
        price_q: ArrayLike,
        voltage_price: ArrayLike = 0.0,
        voltage: ArrayLike | None = None,
    ) -> "Multipliers":
        """Recover the multipliers from the fields of a linear `Solution`, or from predictions.

        Args:
            feeder: the one that the prices are of.
            price_p, price_q, voltage_price: `[*batch, bus]`, in the units of `Solution`.
            voltage: likewise. Give it if a soft limit is broken.

        Returns:
            The multipliers.
        """
        prices = pair(
            per("bus", feeder, "price_p", price_p), per("bus", feeder, "price_q", price_q)
        )
        voltage_price = per("bus", feeder, "voltage_price", voltage_price)
        limit = jnp.where(voltage_price > 0, feeder.v_min, feeder.v_max)
        at = limit if voltage is None else abs(per("bus", feeder, "voltage", voltage))
        voltage = _of_real_limits(feeder, voltage_price / (2 * jnp.where(at > 0, at, 1)))
        # What voltage leaves of each step is the line's. This is exact even at a rating of zero,
        # where the flow has no direction to tell how its price divides.
        line = _of_rated_lines(feeder, price_steps(feeder, prices) - voltage_steps(feeder, voltage))
        return Multipliers(energy=prices[..., feeder.tree.roots], line=line, voltage=voltage)

    @any_rank
    def restricted(self, feeder: Feeder) -> "Multipliers":
        """Drop the multipliers of limits that do not exist.

        Args:
            feeder: whose limits count.

        Returns:
            A copy with zero for each of the others.
        """
        return Multipliers(
            energy=self.energy,
            line=_of_rated_lines(feeder, self.line),
            voltage=_of_real_limits(feeder, self.voltage),
        )

    @any_rank
    def prices(self, feeder: Feeder) -> Float[Array, "*batch 2 bus"]:
        """Assemble the prices.

        Args:
            feeder: the one that the multipliers are of.

        Returns:
            The real and the reactive price at every bus.
        """
        tree, used = feeder.tree, self.restricted(feeder)
        steps = used.line + voltage_steps(feeder, used.voltage)
        return used.energy[..., tree.substation] + tree.path_sum(tree.to_buses(steps))

    @any_rank
    def voltage_part(self, feeder: Feeder) -> Float[Array, "*batch 2 bus"]:
        """Assemble the share of `prices` that the voltage limits cause.

        Args:
            feeder: the one that the multipliers are of.

        Returns:
            That share of the real and of the reactive price at every bus.
        """
        steps = voltage_steps(feeder, self.restricted(feeder).voltage)
        return feeder.tree.path_sum(feeder.tree.to_buses(steps))


def per(kind: str, feeder: Feeder, name: str, values: ArrayLike) -> Array:
    """Check that `values` has one entry per "bus", "branch" or "generator". A scalar spreads."""
    count = len(labels_of(feeder.layout, kind))
    return as_floats(name, values, count, kind, feeder.p_demand.dtype)


def price_steps(feeder: Feeder, prices: Float[Array, "*batch 2 bus"]) -> Array:
    """The rise in both prices along each line, away from the substation."""
    return prices[..., feeder.tree.downstream] - prices[..., feeder.tree.upstream]


@any_rank
def voltage_steps(feeder: Feeder, voltage: Float[Array, "*batch bus"]) -> Array:
    """The rise in both prices along each line that the voltage multipliers below it cause."""
    below = feeder.tree.subtree_sum(voltage * voltage_gain(feeder))
    return voltage_drop(feeder) * below[..., None, feeder.tree.downstream]


def _of_rated_lines(feeder: Feeder, line: Array) -> Array:
    return jnp.where(jnp.isfinite(feeder.flow_limit)[..., None, :], line, 0)


def _of_real_limits(feeder: Feeder, voltage: Array) -> Array:
    exists = jnp.where(voltage > 0, feeder.v_min > 0, jnp.isfinite(feeder.v_max))
    most = most_per_squared_voltage(feeder, voltage)
    return jnp.where(exists & (feeder.tree.parent >= 0), jnp.clip(voltage, -most, most), 0)


def most_per_squared_voltage(feeder: Feeder, sign: Array) -> Array:
    """Per bus, the penalty on the squared voltage: at the floor where `sign` is positive."""
    limit, is_soft = (
        jnp.where(sign > 0, feeder.v_min, feeder.v_max),
        feeder.voltage_penalty < jnp.inf,
    )
    is_soft &= (limit > 0) & (limit < jnp.inf)
    most = jnp.where(is_soft, feeder.voltage_penalty, 1) / (2 * jnp.where(is_soft, limit, 1))
    return jnp.where(is_soft, most, jnp.inf)
