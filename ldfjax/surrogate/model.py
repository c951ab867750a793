"""The surrogate: a network for the cost, whose gradient is the prices."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.fields import core_shape
from ldfjax.network.sampling import Recipe
from ldfjax.surrogate.calibration import Calibration, Design, calibrate, raw_features
from ldfjax.surrogate.examples import LINEAR_FIELDS, Examples, Prediction, single_precision
from ldfjax.surrogate.merit import MeritOrder, offers
from ldfjax.surrogate.perceptron import Perceptron

HIDDEN = (64, 64, 64, 64)

_FARTHEST = 4.0  # spreads from its mean, where a limit stops mattering to the perceptron
_FIRST_ANGLE = 0.15  # at zero the cosine is flat, and the angles would never start to learn
_STEERING = 0.15  # the perceptron's outputs, in spreads and radians


class Constant(nnx.Variable):
    """State that optimisers leave alone."""


class Surrogate(nnx.Module):
    """Predicts a feeder's optimal cost and prices. Make one with `train`, `load` or `create`.

    A perceptron reads the demand below each line that congests, its rating, and the voltage drop
    to each bus whose limit binds. It steers a network of hinges that starts as the merit order of
    the tree, and adds a cost of its own. Every price is a derivative of the sum.

    Args:
        feeder: the one scenario that the others vary.
        design, calibration: the structure and the scales, which `create` finds.
        seed: of the first weights.
    """

    def __init__(
        self, feeder: Feeder, design: Design, calibration: Calibration, *, seed: int = 0
    ) -> None:
        self.design = design
        self.reference = Constant(single_precision(feeder))
        self.calibration = Constant(calibration)
        self.merit_order = MeritOrder(calibration.wiring.zone.shape)

        features = sum(mean.size for mean in calibration.mean.values())
        controls = 1 + len(design.zones.heads) + len(design.zones.lines)
        self.perceptron = Perceptron([features, *design.hidden, controls], seed=seed)

    @classmethod
    def create(
        cls,
        feeder: Feeder,
        examples: Examples,
        *,
        inputs: Sequence[str] = (),
        hidden: Sequence[int] = HIDDEN,
        seed: int = 0,
        recipe: Recipe = "demand",
    ) -> "Surrogate":
        """Fit a surrogate's structure and scales to some examples.

        Args:
            feeder: the one scenario that the examples vary.
            examples: a few thousand, like those that the model will meet.
            inputs: fields that may change, beyond those that differ in the examples.
            hidden: the widths of the perceptron.
            seed: of the first weights.
            recipe: the distribution of `ldfjax.sample_scenarios` on which `evaluate` tests it.

        Returns:
            An untrained model.
        """
        design, calibration = calibrate(feeder, examples, inputs, tuple(hidden))
        return cls(feeder, dataclasses.replace(design, recipe=recipe), calibration, seed=seed)

    @property
    def feeder(self) -> Feeder:
        """The feeder that this model knows, in float32."""
        return self.reference.get_value()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that a scenario may change."""
        return self.design.inputs

    @property
    def shed_price(self) -> float | None:
        """The price at which the training labels let demand go unserved, if they did."""
        return self.design.shed_price

    def __call__(self, feeder: Feeder) -> Prediction:
        """Predict every scenario of `feeder`, in its precision.

        Args:
            feeder: the model's own but for its `inputs`, with any batch axes.

        Returns:
            The cost and the prices of the linear model.

        Raises:
            InputError: if the feeder differs in more. Traced numbers cannot be refused, so there
                the difference gives NaN.
        """
        self.require_same(feeder)
        return _predict(self, feeder)

    def require_same(self, feeder: Feeder) -> None:
        """Raise `InputError` unless a feeder is the model's but for its inputs.

        Args:
            feeder: one scenario or a batch. Its traced numbers are not compared.
        """
        ours = self.feeder
        if not isinstance(feeder, Feeder):
            raise InputError(f"A surrogate takes a Feeder, not {type(feeder).__name__}.")
        if feeder.layout != ours.layout:
            labels = ours.layout.labels()
            name = next(n for n, given in feeder.layout.labels().items() if given != labels[n])
            raise InputError(
                f"This surrogate was trained on another feeder ({ours.layout!r}) than this one "
                f"({feeder.layout!r}): their {name} differ. Train one for this feeder."
            )
        for name in LINEAR_FIELDS:
            pair = getattr(feeder, name), getattr(ours, name)
            traced = any(isinstance(value, jax.core.Tracer) for value in pair)
            if name not in self.inputs and not traced and not np.allclose(*pair, 1e-5, 0):
                raise InputError(
                    f"This feeder's {name} is not the one that the surrogate was trained with, and "
                    f"only {', '.join(self.inputs)} may change. Train on scenarios that vary it."
                )

    def _cost(self, values: dict[str, Array], probe: Float[Array, " watched"]) -> Float[Array, ""]:
        """The cost of one scenario. `probe` is added to the voltage drops, to read their prices."""
        zones, known = self.design.zones, self.calibration.get_value()
        feeder = dataclasses.replace(self.feeder, **values)  # type: ignore[arg-type]
        groups = raw_features(self.design, known.drops, values)
        groups["drop"] += probe
        spread = known.spread["below"][0]
        residual, shift, turn = jnp.split(self._steer(groups), [1, 1 + len(spread)])

        in_zone = np.eye(len(spread), dtype="f")[zones.of_bus]
        offered, base = offers(feeder, known.levels, known.ample)
        supply = jnp.matmul(in_zone[feeder.tree.gen_bus].T, offered)
        demand = feeder.p_demand @ in_zone + spread * shift

        rating = jnp.minimum(groups["flow_limit"], known.ample)
        reactive = _least_reactive_flow(feeder, zones.below, groups["below"][1], known.ample)
        sine = reactive[len(spread) - len(rating) :] / jnp.maximum(rating, 1e-6 * known.ample)
        angle = jnp.arcsin(jnp.minimum(sine, 0.95)) + _FIRST_ANGLE + turn
        capacity = jnp.pad(rating * jnp.cos(angle), (len(spread) - len(rating), 0))

        return (
            feeder.fixed_cost
            + base
            + known.levels[0] * feeder.p_demand.sum()
            + self.merit_order(known.wiring, demand, supply, capacity, spread)
            + known.price * spread.max() * residual[0]
        )

    def _steer(self, groups: dict[str, Array]) -> Array:
        known, features = self.calibration.get_value(), []
        for name in sorted(groups):
            scaled = jnp.ravel((groups[name] - known.mean[name]) / known.spread[name])
            is_demand = name in ("below", "drop")
            features.append(scaled if is_demand else jnp.clip(scaled, -_FARTHEST, _FARTHEST))
        return _STEERING * self.perceptron(jnp.concatenate(features))


def _least_reactive_flow(feeder: Feeder, below: Any, demand: Array, ample: Array) -> Array:
    """Per zone, the reactive demand below its line that the generators there cannot cancel."""
    below = below[:, feeder.tree.gen_bus].astype("f")
    most, least = (below @ jnp.clip(q, -ample, ample) for q in (feeder.q_max, feeder.q_min))
    return nnx.relu(demand - most) + nnx.relu(least - demand)


@jax.jit
def _predict(model: Surrogate, feeder: Feeder) -> Prediction:
    batch, buses = feeder.batch_shape, np.array(model.design.buses, int)
    dtype = jnp.result_type(*(getattr(feeder, name) for name in model.inputs), "f")

    def rows(name: str) -> Array:
        core = core_shape(feeder.layout, name)
        value = jnp.broadcast_to(getattr(feeder, name), batch + core)
        return value.reshape(int(np.prod(batch)), *core).astype(dtype)

    def one(values: dict[str, Array]) -> Prediction:
        probe = jnp.zeros(len(buses), dtype)
        cost, (slope, by_drop) = jax.value_and_grad(model._cost, (0, 1))(values, probe)
        floor, ceiling = (
            values.get(n, getattr(model.feeder, n))[buses] for n in ("v_min", "v_max")
        )
        limit = jnp.where(by_drop > 0, floor, jnp.where(jnp.isinf(ceiling), 0, ceiling))
        return Prediction(
            cost=cost,
            price_p=slope["p_demand"],
            price_q=slope["q_demand"],
            flow_price=jnp.maximum(-slope["flow_limit"], 0),
            voltage_price=jnp.zeros_like(slope["p_demand"]).at[buses].set(2 * limit * by_drop),
        )

    same = jnp.ones((), bool)
    for name in (name for name in LINEAR_FIELDS if name not in model.inputs):
        close = jnp.isclose(getattr(feeder, name), getattr(model.feeder, name), 1e-5, 0)
        same &= close.all(axis=-1) if core_shape(feeder.layout, name) else close

    def restore(rows: Array) -> Array:
        valid = same.reshape(same.shape + (1,) * (rows.ndim - 1))
        return jnp.where(valid, rows.reshape(batch + rows.shape[1:]), jnp.nan)

    # Accelerators otherwise multiply with three digits, and these products add up demand.
    with jax.default_matmul_precision("highest"):
        return jax.tree.map(restore, jax.vmap(one)({name: rows(name) for name in model.inputs}))
