"""The built-in network: it guesses a dispatch and multipliers, and corrects both in stages.

Each stage sees how the last guess fails the optimality conditions: the room left at each watched
limit, and each generator's margin. Prices jump where one of those changes sign, so the stages are
gated units. Nothing iterates to convergence, and an untrained stage changes nothing.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.network import Feeder
from ldfjax.surrogate.network.basis import Basis, Design, draw_up, fit_basis
from ldfjax.surrogate.network.merit_order import MeritOrder
from ldfjax.surrogate.network.reduced import Point, Reduced, voltage_slopes
from ldfjax.surrogate.network.weights import Dense, parameter
from ldfjax.surrogate.protocol import Constant, Estimate
from ldfjax.surrogate.scope import Pilot

_FARTHEST = 4.0  # spreads from its mean, where an input stops mattering
_STEP = 0.2  # of a stage's outputs
_FINE = 0.1  # the scale of what needs only small corrections
_SHARPNESS, _SLACKNESS = 8.0, 8.0  # of the gate on a limit's multiplier


class Corrections(NamedTuple):
    """What the stages add up, in units of the usual spreads and the mean price."""

    output: Array
    multipliers: Array
    gates: Array  # per watched line and voltage: whether it binds
    unseen: Array  # per direction: the demand that the linear equations miss, such as losses


class Stages(nnx.Module):
    """The weights of every stage, stacked so that one is compiled for all."""

    def __init__(self, shape: tuple[int, int, int, int], random: np.random.Generator) -> None:
        count, width, residuals, outputs = shape
        inputs = width + residuals
        self.read_kernel = parameter(random.normal(0, inputs**-0.5, (count, 2, inputs, width)))
        self.read_bias = parameter(np.zeros((count, 2, width)))
        self.mix_kernel = parameter(random.normal(0, 0.5 * width**-0.5, (count, width, width)))
        self.write = parameter(np.zeros((count, width, outputs)))
        self.write_bias = parameter(np.zeros((count, outputs)))

    def weights(self) -> tuple[Array, ...]:
        parts = self.read_kernel, self.read_bias, self.mix_kernel, self.write, self.write_bias
        return tuple(part[...] for part in parts)


class PrimalDual(nnx.Module):
    """Predicts the dispatch and the few multipliers that all prices are made of."""

    def __init__(self, design: Design, basis: Basis, *, seed: int = 0) -> None:
        self.design, self.basis = design, Constant(basis)
        random = np.random.default_rng([seed, 1])
        count, width = len(design.hidden), max(design.hidden, default=1)
        directions, outputs = len(basis.directions), basis.least.size
        lines, buses = len(design.zones.lines), len(design.buses)
        inputs = directions + sum(entries.size for entries in basis.entries.values())
        residuals = lines + 2 * buses + 2 * outputs + directions
        self.sizes = outputs, directions, lines + buses, directions

        self.encoder = Dense(inputs, width, 1.0, random)
        self.stages = Stages((count, width, residuals, sum(self.sizes)), random)
        self.head = Dense(width, 1 + sum(x.size for x in basis.regressed.values()), 0.0, random)
        self.merit = MeritOrder(len(design.zones.heads))

    @classmethod
    def create(cls, pilot: Pilot, hidden: tuple[int, ...], seed: int) -> "PrimalDual":
        design, drops = draw_up(pilot, hidden)
        return cls(design, fit_basis(pilot, design, drops), seed=seed)

    def untrained(self) -> "PrimalDual":
        """Its first prices are the same for every seed, since no stage writes anything yet."""
        return PrimalDual(self.design, self.basis.get_value())

    def __call__(self, feeder: Feeder) -> Estimate:
        """Where no rating has a price, the answer is the very one for no ratings at all."""

        def with_ratings(flow_limit: Array) -> Estimate:
            return self._estimate(dataclasses.replace(feeder, flow_limit=flow_limit), sparse=True)

        if not self.design.zones.lines:
            return with_ratings(feeder.flow_limit)
        both = jax.vmap(with_ratings)(jnp.stack([feeder.flow_limit, feeder.flow_limit + jnp.inf]))
        congests = both.slopes["flow_limit"][0].any()
        return jax.tree.map(lambda x: jnp.where(congests, x[0], x[1]), both)

    def in_training(self, feeder: Feeder) -> Estimate:
        """One pass with no exact zeros, from which a multiplier could never learn to rise."""
        return self._estimate(feeder, sparse=False)

    def first_guess(self, problem: Reduced) -> tuple[Point, Array | None]:
        """The point, and a cost where an earlier release's guess brings its own."""
        return problem.respond_to(self.merit(problem)), None

    def _estimate(self, feeder: Feeder, *, sparse: bool) -> Estimate:
        basis = self.basis.get_value()
        problem = Reduced(self.design, basis, feeder)
        state = self.encoder(self._inputs(problem))
        start, cost = self.first_guess(problem)

        def stage(carry: tuple, weights: tuple[Array, ...]) -> tuple[tuple, None]:
            (state, total, point), (read, read_bias, mix, write, write_bias) = carry, weights
            seen = jnp.concatenate([state, problem.residuals(point)])
            gate, value = (seen @ read[side] + read_bias[side] for side in (0, 1))
            state += (nnx.sigmoid(2 * gate) * value) @ mix
            total += _STEP * (state @ write + write_bias)
            return (state, total, self.corrected(problem, start, total)), None

        first = state, jnp.zeros(sum(self.sizes), state.dtype), start
        (state, _, point), _ = jax.lax.scan(stage, first, self.stages.weights())
        point = problem.without_noise(point) if sparse else point

        extra = _STEP * self.head(state)
        # The point has labels of its own, to which the cost would add only noise.
        cost = problem.lagrangian(jax.lax.stop_gradient(point)) if cost is None else cost
        slopes = problem.slopes(point) | voltage_slopes(self.design, feeder, problem.by_drop(point))
        return Estimate(
            cost=cost + _FINE * basis.price * basis.spread["net"].max() * extra[0],
            slopes=self._with_regressed(slopes, extra[1:]),
        )

    def _inputs(self, problem: Reduced) -> Float[Array, " inputs"]:
        basis, feeder = problem.basis, problem.feeder
        features = [problem.scaled("demand", problem.demand)]
        for name, entries in sorted(basis.entries.items()):
            scaled = problem.scaled(name, jnp.ravel(getattr(feeder, name))[entries])
            features.append(jnp.clip(scaled, -_FARTHEST, _FARTHEST))
        return jnp.concatenate(features)

    def corrected(self, problem: Reduced, start: Point, total: Array) -> Point:
        basis = problem.basis
        change = Corrections(*jnp.split(total, np.cumsum(self.sizes[:-1])))
        wish = start.output + 2 * basis.spread["output"] * change.output.reshape(2, -1)
        output = problem.within_limits(wish)
        unseen = _FINE * basis.unseen * basis.spread["net"] * change.unseen
        point = Point(output, start.multipliers, problem.net_demand(output) + unseen)

        # A limit with room to spare has no price.
        binds = nnx.sigmoid(_SHARPNESS * change.gates - _SLACKNESS * problem.room(point))
        gates = problem.per_direction(binds, elsewhere=_FINE)
        multipliers = start.multipliers + basis.price * gates * change.multipliers
        return point._replace(multipliers=multipliers * problem.exists)

    def _with_regressed(self, slopes: dict[str, Array], outputs: Array) -> dict[str, Array]:
        for name, size in sorted(self.basis.get_value().regressed.items()):
            mine, outputs = jnp.split(outputs, [size.size])
            slopes[name] = slopes.get(name, 0) + size * mine.reshape(size.shape)
        return slopes
