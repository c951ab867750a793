"""One scenario's linear problem, reduced to its generators and the limits that are watched."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.physics import signed_square, slack_voltage
from ldfjax.surrogate.network.basis import Basis, Design, at_generators, balances

_INDIFFERENCE = 0.02  # of the mean price: over this range of margins a generator first turns on
_ROUNDNESS = 0.02  # of an output's spread: the corner at each of its limits
_MAGNIFICATION = 10.0  # of a residual near zero, where its sign decides what binds
# A limit has no price if it would be under the first share of the mean price. With room to spare it
# has none up to the second. A higher price outweighs the room, which is only a guess too.
_LEAST_PRICES, _ROOMY = (3e-3, 0.02), 0.17  # the last is that room, in spreads
_FAR = 2.0  # spreads or mean prices, beyond which its size does not matter: a limit may be absent
_TINY = 1e-6  # of a vector's usual size, so that its length has a derivative at zero


class Point(NamedTuple):
    """A guess at the optimum."""

    output: Float[Array, "2 generator"]  # zero for those that balance
    multipliers: Float[Array, " direction"]
    net: Float[Array, " direction"]  # demand less that output: imports, flows and voltage drops


class Reduced:
    """The formulas that a primal-dual network has built in. None of them is trained."""

    def __init__(self, design: Design, basis: Basis, feeder: Feeder) -> None:
        self.design, self.basis, self.feeder = design, basis, feeder
        tree, zones, buses = feeder.tree, design.zones, np.array(design.buses, "i")
        self._roots, self._zones = len(tree.roots), len(zones.heads)
        self.voltages = slice(2 * self._zones, 2 * self._zones + len(buses))
        self.is_component = np.arange(len(basis.directions)) >= self.voltages.stop
        self._at_generators = at_generators(basis.directions, feeder)
        self._balances = balances(feeder).astype("f")
        self._is_local = ~balances(feeder).any(axis=0)

        self.demand = jnp.tensordot(basis.directions, pair(feeder.p_demand, feeder.q_demand))
        self._offer = pair(feeder.gen_cost, feeder.reactive_cost)
        self._curvature = pair(feeder.gen_cost_quadratic, feeder.reactive_cost_quadratic)
        self._limits = pair(feeder.p_min, feeder.q_min), pair(feeder.p_max, feeder.q_max)
        radius = jnp.minimum(feeder.s_max, basis.ample)
        self.low, self.high = (jnp.clip(limit, -radius, radius) for limit in self._limits)

        rating = feeder.flow_limit[np.array(zones.lines, "i")]
        self.rating = jnp.minimum(rating, basis.ample)
        rated = jnp.isfinite(rating).astype("f")
        self.exists = self.per_direction(jnp.pad(rated, (0, len(buses)), constant_values=1), 1.0)
        self._no_load = basis.gain * slack_voltage(feeder)[tree.substation[buses]] ** 2
        self._floor, self._ceiling = (
            signed_square(jnp.clip(limit[buses], -2, 2)) for limit in (feeder.v_min, feeder.v_max)
        )

    def at_the_substations(self) -> Float[Array, "2 zone"]:
        """The multipliers that give every bus its substation's offer, as if no limit could bind."""
        return jnp.pad(self._offer @ self._balances.T, ((0, 0), (0, self._zones - self._roots)))

    def respond_to(self, leading: Array) -> Point:
        """Each generator does what pays best at these prices, within the outputs that were seen."""
        basis, leading = self.basis, jnp.ravel(leading)
        multipliers = jnp.pad(leading, (0, len(basis.directions) - len(leading)))
        low = jnp.clip(basis.least, self.low, self.high)
        high = jnp.clip(basis.most, self.low, self.high)
        ramp = 2 * self._curvature * (high - low) + _INDIFFERENCE * basis.price
        share = jnp.clip(0.5 + self._margins(multipliers, (low + high) / 2) / ramp, 0, 1)
        output = (low + share * (high - low)) * self._is_local
        return Point(output, multipliers, self.net_demand(output))

    def within_limits(self, wish: Float[Array, "2 generator"]) -> Float[Array, "2 generator"]:
        """`clip` with round corners, so that an output at the wrong limit can still learn."""
        corner = _ROUNDNESS * self.basis.spread["output"]
        above, below = (jnp.hypot(wish - limit, corner) for limit in (self.low, self.high))
        return (self.low + self.high + above - below) / 2 * self._is_local

    def net_demand(self, output: Float[Array, "2 generator"]) -> Float[Array, " direction"]:
        return self.demand - jnp.tensordot(self._at_generators, output)

    def per_direction(self, limits: Array, elsewhere: float) -> Float[Array, " direction"]:
        """Spread a number for each watched line and then each voltage over their directions."""
        lines, voltages = jnp.split(limits, [self._zones - self._roots])
        zones = jnp.pad(lines, (self._roots, 0), constant_values=elsewhere)
        rest = jnp.full(self.is_component.sum(), elsewhere, limits.dtype)
        return jnp.concatenate([zones, zones, voltages, rest])

    def scaled(self, name: str, values: Array) -> Array:
        return (values - self.basis.mean[name]) / self.basis.spread[name]

    def residuals(self, point: Point) -> Float[Array, " residual"]:
        """How far each limit is broken and each generator from indifference, and the point."""
        margins = self._margins(point.multipliers, self._dispatch(point)) / self.basis.price
        conditions = [*self._excesses(point), jnp.ravel(margins)]
        near = _MAGNIFICATION * jnp.clip(jnp.concatenate(conditions), -_FAR, _FAR)
        compressed = near * jax.lax.rsqrt(jnp.sqrt(1 + near**2)) / 2
        output = jnp.ravel(self.scaled("output", point.output) * self._is_local)
        return jnp.concatenate([compressed, self.scaled("net", point.net), output])

    def room(self, point: Point) -> Float[Array, " limit"]:
        """To each watched rating and then each voltage's nearer limit, in spreads, or zero."""
        floor, ceiling, flow = self._excesses(point)
        return jnp.clip(-jnp.concatenate([flow, jnp.maximum(floor, ceiling)]), 0, _FAR)

    def without_noise(self, point: Point) -> Point:
        """The point, with exactly no price on each limit whose price is slight beside its room."""
        prices = jnp.concatenate([self.flow_price(point), abs(point.multipliers[self.voltages])])
        (tight, loose), roomy = _LEAST_PRICES, jnp.minimum(self.room(point) / _ROOMY, 1)
        least = self.basis.price * (tight + roomy * (loose - tight))
        binds = (prices > least).astype(prices.dtype)
        return point._replace(multipliers=point.multipliers * self.per_direction(binds, 1.0))

    def lagrangian(self, point: Point) -> Float[Array, ""]:
        """The cost, whose error is of the second order in those of the point."""
        dispatch, by_drop = self._dispatch(point), self.by_drop(point)
        zonal, net = self.by_zone(point.multipliers), self.by_zone(point.net)
        limit = jnp.where(by_drop > 0, self._floor, self._ceiling)
        return (
            self.feeder.fixed_cost
            + ((self._offer + self._curvature * dispatch) * dispatch).sum()
            + (zonal * net).sum()
            - (zonal[:, : self._roots] * (dispatch @ self._balances.T)).sum()
            - self.flow_price(point) @ self.rating
            + by_drop @ (limit - self._squared_voltage(point))
        )

    def slopes(self, point: Point) -> dict[str, Array]:
        """The Lagrangian's derivatives, which by the envelope theorem are the optimal cost's."""
        dispatch = self._dispatch(point)
        margins = self._margins(point.multipliers, dispatch)
        prices = jnp.tensordot(point.multipliers, self.basis.directions, 1)
        low, high = (jnp.isfinite(limit) for limit in self._limits)
        pairs = {
            ("p_demand", "q_demand"): prices,
            ("gen_cost", "reactive_cost"): dispatch,
            ("gen_cost_quadratic", "reactive_cost_quadratic"): dispatch**2,
            ("p_min", "q_min"): jnp.where(low, nnx.relu(-margins), 0),
            ("p_max", "q_max"): jnp.where(high, -nnx.relu(margins), 0),
        }
        slopes = {name: both[i] for names, both in pairs.items() for i, name in enumerate(names)}
        rents = jnp.zeros(len(self.feeder.branch_ids), prices.dtype)
        rents = rents.at[np.array(self.design.zones.lines, "i")].set(self.flow_price(point))
        return slopes | {"flow_limit": -rents, "fixed_cost": jnp.ones((), prices.dtype)}

    def by_drop(self, point: Point) -> Float[Array, " watched"]:
        """The price of each watched squared voltage."""
        return point.multipliers[self.voltages] / self.basis.reach

    def _excesses(self, point: Point) -> tuple[Array, Array, Array]:
        """Below each watched floor, above each ceiling and above each rating, in spreads."""
        spread, voltage = self.basis.spread["net"], self._squared_voltage(point)
        swing = spread[self.voltages] * self.basis.reach
        overload = self._length(point.net, self.basis.ample) - self.rating
        return (
            (self._floor - voltage) / swing,
            (voltage - self._ceiling) / swing,
            overload / spread[self._roots : self._zones],
        )

    def _dispatch(self, point: Point) -> Float[Array, "2 generator"]:
        imports = self.by_zone(point.net)[:, : self._roots] @ self._balances
        return jnp.clip(point.output + imports, *self._limits)

    def _margins(self, multipliers: Array, output: Array) -> Float[Array, "2 generator"]:
        prices = jnp.tensordot(multipliers, self._at_generators, 1)
        return prices - self._offer - 2 * self._curvature * output

    def _squared_voltage(self, point: Point) -> Float[Array, " watched"]:
        return self._no_load - point.net[self.voltages] * self.basis.reach

    def flow_price(self, point: Point) -> Float[Array, " line"]:
        return self._length(point.multipliers, self.basis.price)

    def by_zone(self, values: Float[Array, " direction"]) -> Float[Array, "2 zone"]:
        return values[: 2 * self._zones].reshape(2, -1)

    def _length(self, values: Float[Array, " direction"], usual: Array) -> Float[Array, " line"]:
        """Of the real and reactive parts together, at each watched line."""
        squared = (self.by_zone(values)[:, self._roots :] ** 2).sum(axis=0)
        return squared * jax.lax.rsqrt(squared + (_TINY * usual) ** 2)


def voltage_slopes(
    design: Design, feeder: Feeder, by_drop: Float[Array, " watched"]
) -> dict[str, Array]:
    """The slopes by both voltage limits, from the prices of the watched squared voltages."""
    buses, slopes = np.array(design.buses, "i"), {}
    for name, binds in [("v_min", by_drop > 0), ("v_max", by_drop < 0)]:
        limit = getattr(feeder, name)[buses]
        slope = 2 * jnp.where(binds & jnp.isfinite(limit), limit, 0) * by_drop
        slopes[name] = jnp.zeros(len(feeder.bus_ids), slope.dtype).at[buses].set(slope)
    return slopes
