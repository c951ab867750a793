"""Why a price is what it is: its three parts, and the limits behind them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.errors import InputError
from ldfjax.layer import Solution
from ldfjax.network import Feeder
from ldfjax.network.layout import Label
from ldfjax.pricing.arrays import bus_position, fill_failed, pair, substation_of
from ldfjax.pricing.binding import binding_limits
from ldfjax.pricing.multipliers import Multipliers, price_steps, voltage_drop, voltage_gain


class Parts(NamedTuple):
    """The three parts of one of the two prices."""

    energy: Float[Array, "*batch bus"]
    congestion: Float[Array, "*batch bus"]
    voltage: Float[Array, "*batch bus"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PriceComponents:
    """Three arrays that add up to the real (row 0) and reactive (row 1) price at every bus.

    Attributes:
        energy: the price at the bus's substation.
        congestion: what the line limits between the substation and the bus add.
        voltage: what the voltage limits add.
    """

    energy: Float[Array, "*batch 2 bus"]
    congestion: Float[Array, "*batch 2 bus"]
    voltage: Float[Array, "*batch 2 bus"]

    @property
    def p(self) -> Parts:
        """The parts of `price_p`."""
        return self._row(0)

    @property
    def q(self) -> Parts:
        """The parts of `price_q`."""
        return self._row(1)

    def _row(self, row: int) -> Parts:
        return Parts(*(part[..., row, :] for part in (self.energy, self.congestion, self.voltage)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PriceCauses:
    """What each limit adds to the real (row 0) and reactive (row 1) price at one bus.

    Attributes:
        energy: the two prices at the bus's substation.
        lines: per line. It is exactly zero unless the line binds and feeds the bus.
        voltage_limits: per bus with a voltage limit. It is exactly zero unless that limit binds.
    """

    energy: Float[Array, "*batch 2"]
    lines: Float[Array, "*batch 2 branch"]
    voltage_limits: Float[Array, "*batch 2 bus"]


@jax.jit
def price_components(feeder: Feeder, solution: Solution) -> PriceComponents:
    """Split both prices at every bus into energy, congestion and voltage."""
    tree = feeder.tree
    prices, multipliers = _read_multipliers(feeder, solution)
    voltage = price_steps(feeder, prices) - multipliers.line
    parts = PriceComponents(
        energy=prices[..., tree.root],
        congestion=tree.path_sum(tree.to_buses(multipliers.line)),
        voltage=tree.path_sum(tree.to_buses(voltage)),
    )
    return fill_failed(solution.ok, parts, jnp.nan)


def price_causes(feeder: Feeder, solution: Solution, bus: Label) -> PriceCauses:
    """Attribute the two prices at the bus labelled `bus` to single lines and voltage limits."""
    return _causes(feeder, solution, bus_position(feeder, bus))


@jax.jit
def _causes(feeder: Feeder, solution: Solution, position: Array) -> PriceCauses:
    tree = feeder.tree
    _, multipliers = _read_multipliers(feeder, solution)
    binding = binding_limits(feeder, solution)
    here = jax.nn.one_hot(position, len(feeder.bus_ids), dtype=solution.price_p.dtype)
    feeds = tree.subtree_sum(here)[tree.downstream] > 0
    # Demand here lowers another bus's voltage through the lines that feed them both.
    shared_drop = tree.path_sum(tree.to_buses(jnp.where(feeds, voltage_drop(feeder), 0)))
    voltage = jnp.where(binding.voltages, multipliers.voltage * voltage_gain(feeder), 0)
    causes = PriceCauses(
        energy=multipliers.energy[..., jnp.asarray(substation_of(tree))[position]],
        lines=jnp.where((binding.lines & feeds)[..., None, :], multipliers.line, 0),
        voltage_limits=shared_drop * voltage[..., None, :],
    )
    return fill_failed(solution.ok, causes, jnp.nan)


def _read_multipliers(feeder: Feeder, solution: Solution) -> tuple[Array, Multipliers]:
    """The two prices and their multipliers, with zero for the scenarios that failed."""
    expected = (*feeder.batch_shape, len(feeder.bus_ids))
    if solution.price_p.shape[-len(expected) :] != expected:
        raise InputError(
            f"The solution has prices of shape {solution.price_p.shape}, but this feeder's would "
            f"have {expected}. Pass the feeder that was solved."
        )
    safe = fill_failed(solution.ok, solution, 0)
    multipliers = Multipliers.from_prices(feeder, safe.price_p, safe.price_q, safe.voltage_price)
    return pair(safe.price_p, safe.price_q), multipliers
