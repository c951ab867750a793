"""The surrogate: a network, with all that makes its answers a model of one feeder."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Bool

from ldfjax.errors import InputError
from ldfjax.files.old_feeders import SHUNT_OF
from ldfjax.io.comparing import fields_of, other_label
from ldfjax.layer import Model
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank, pair
from ldfjax.network.batches import fill_failed
from ldfjax.network.fields import core_shape
from ldfjax.network.sampling import Recipe
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.surrogate.calibration import TOLERANCE, Calibration, uncalibrated
from ldfjax.surrogate.demand import as_read
from ldfjax.surrogate.examples import (
    Examples,
    Prediction,
    single_precision,
    to_prediction,
)
from ldfjax.surrogate.network.primal_dual import PrimalDual
from ldfjax.surrogate.old_networks import Version1, Version2
from ldfjax.surrogate.protocol import Constant, Estimate, Network, consult
from ldfjax.surrogate.scope import Pilot, Scope, survey

HIDDEN = (64, 64, 64, 64)
BUILT_IN: dict[type, str] = {PrimalDual: "staged", Version2: "primal-dual", Version1: "merit order"}


@dataclass(frozen=True)
class Task:
    """What a surrogate is to learn.

    Attributes:
        inputs: the fields that may differ from the feeder's.
        model: "linear" or "ac".
        shed_price: the price at which the labels let demand go unserved.
        recipe: the distribution that it is trained on, unless the scenarios are the user's.
        reads_nominal_demand: whether the network is given `demand.as_read` of each scenario, as
            built-in ones are, and all that were trained by 0.1 or 0.2.
    """

    inputs: tuple[str, ...]
    model: Model
    shed_price: float | None
    recipe: Recipe
    reads_nominal_demand: bool

    @property
    def free(self) -> tuple[str, ...]:
        """The fields that may differ. To the linear model, a shunt is part of that demand."""
        is_sum = not has_losses(self.model) and self.reads_nominal_demand
        return tuple(dict.fromkeys([*self.inputs, *(SHUNT_OF.values() if is_sum else ())]))


class Surrogate(nnx.Module):
    """Predicts a feeder's optimal cost, prices and dispatch. Use `train`, `load` or `create`.

    It holds a `Network`, as `network`, and adds batching, the derivatives, and what the checks
    need to know of the training scenarios.

    Args:
        feeder: the one scenario that the others vary.
        task, scope: what is learned, and its ranges and scales, which `create` finds.
        network: any `Network`.
    """

    def __init__(self, feeder: Feeder, task: Task, scope: Scope, network: Network) -> None:
        self._task, self.network = task, network
        self._feeder, self._scope = Constant(single_precision(feeder)), Constant(scope)
        self._calibration = Constant(uncalibrated())
        self._migration: Callable[[], Calibration] | None = None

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
        network: Network | None = None,
    ) -> "Surrogate":
        """Fit a surrogate's structure and scales to some examples, in the model that labelled them.

        Args:
            feeder: the one scenario that the examples vary.
            examples: a few thousand, like those that the model will meet.
            inputs: fields that may change, beyond those that differ in the examples.
            hidden: a width for each stage of the built-in network. All take the largest.
            seed: of its first weights.
            recipe: the distribution of `ldfjax.sample_scenarios` on which `evaluate` tests it.
            network: your own, in place of the built-in one. It is copied.

        Returns:
            A model that is neither trained nor calibrated.

        Raises:
            InputError: if the feeder has soft limits, offers to shed load or, in AC, demand that
                follows the voltage.
        """
        refuse_three_phases("Surrogate.create", feeder)
        pilot = Pilot.of(feeder, examples, inputs)
        if network is None:
            network = PrimalDual.create(pilot, tuple(hidden), seed)
        is_built_in = type(network) in BUILT_IN
        task = Task(tuple(pilot.inputs), examples.model, examples.shed_price, recipe, is_built_in)
        return cls(feeder, task, survey(pilot), nnx.clone(require_module(network)))

    @property
    def feeder(self) -> Feeder:
        """The feeder that this model knows, in float32."""
        return self._feeder.get_value()

    @property
    def inputs(self) -> tuple[str, ...]:
        """The fields that a scenario may change."""
        return self._task.inputs

    @property
    def model(self) -> Model:
        """The model of the feeder that it learns: "linear" or "ac"."""
        return self._task.model

    @property
    def shed_price(self) -> float | None:
        """The price at which the training labels let demand go unserved, if they did."""
        return self._task.shed_price

    def __call__(self, feeder: Feeder) -> Prediction:
        """Predict every scenario of `feeder`, in its precision.

        The cost's derivative by any input, by `gen_cost`, `reactive_cost`, `v_min` and `v_max` is
        the one that was trained. The other outputs have derivatives by the entries that varied in
        training. All other derivatives are zero.

        Args:
            feeder: the model's own but for its `inputs`, with any batch axes.

        Returns:
            The cost, the prices and the dispatch, unchecked. `outside` marks the scenarios beyond
            the training range.

        Raises:
            InputError: if the feeder differs in more. Traced numbers cannot be refused, so there
                the difference gives NaN.
        """
        self.require_same(feeder)
        return predict(self, feeder)

    def handed_over(self, tolerance: float = TOLERANCE) -> float:
        """The share of the feasible validation scenarios that `predict_checked` would solve.

        Args:
            tolerance: the error that you can accept, as a share of the mean price.

        Returns:
            That share, or NaN until the checks are calibrated.
        """
        return calibration_of(self).handed_over(tolerance)

    def require_same(self, feeder: Feeder) -> None:
        """Raise `InputError` unless a feeder is the model's but for its inputs.

        Args:
            feeder: one scenario or a batch. Its traced numbers are not compared.
        """
        ours = self.feeder
        if not isinstance(feeder, Feeder):
            raise InputError(f"A surrogate takes a Feeder, not {type(feeder).__name__}.")
        if name := other_label(ours.layout, feeder.layout, self.model):
            raise InputError(
                f"This surrogate was trained on another feeder ({ours.layout!r}) than this one "
                f"({feeder.layout!r}): their {name} differ. Train one for this feeder, or make "
                "the scenarios from model.feeder."
            )
        for name in fields_of(self.model):
            pair = getattr(feeder, name), getattr(ours, name)
            traced = any(isinstance(value, jax.core.Tracer) for value in pair)
            if name not in self._task.free and not traced and not np.allclose(*pair, 1e-5, 0):
                raise InputError(
                    f"This feeder's {name} is not the one that the surrogate was trained with, and "
                    f"only {', '.join(self.inputs)} may change. Train on scenarios that vary it."
                )


def require_module(network: Any) -> Any:
    if not (isinstance(network, nnx.Module) and callable(network)):
        given = "a class" if isinstance(network, type) else type(network).__name__
        raise InputError(f"network must be an instance of a callable flax.nnx.Module, not {given}.")
    return network


def task_of(model: Surrogate) -> Task:
    return model._task


def scope_of(model: Surrogate) -> Scope:
    return model._scope.get_value()


def calibration_of(model: Surrogate) -> Calibration:
    return model._migration() if model._migration else model._calibration.get_value()


def with_calibration(
    model: Surrogate, calibration: Calibration, migration: Callable[[], Calibration] | None = None
) -> Surrogate:
    """A copy. A `migration` gives the calibration when it is asked for, which it may never be."""
    copy = nnx.clone(model)
    copy._calibration, copy._migration = Constant(calibration), migration
    return copy


def untrained(model: Surrogate) -> Surrogate | None:
    """The model before any training, which is only known of a built-in network."""
    network: Any = model.network
    if type(network) not in BUILT_IN:
        return None
    copy = nnx.clone(model)
    copy.network = network.untrained()
    return copy


@any_rank
def estimate(model: Surrogate, feeder: Feeder, *, training: bool = False) -> Estimate:
    """The network's answer for every scenario, with the slopes that it learns."""
    batch, scope, task = feeder.batch_shape, scope_of(model), task_of(model)
    varied = {shunt: scope.varied[name] for name, shunt in SHUNT_OF.items()} | scope.varied
    dtype = jnp.result_type(*(getattr(feeder, name) for name in model.inputs), "f")
    known = jax.tree.map(lambda leaf: leaf.astype(dtype), model.feeder)
    network: Any = model.network
    network = network.in_training if training and isinstance(network, PrimalDual) else network

    def rows(name: str) -> Array:
        core = core_shape(feeder.layout, name)
        value = jnp.broadcast_to(getattr(feeder, name), batch + core).astype(dtype)
        value = jnp.where(varied[name], value, jax.lax.stop_gradient(value))
        return value.reshape(math.prod(batch), *core)

    def one(values: dict[str, Any]) -> Estimate:
        scenario = dataclasses.replace(known, **values)
        if not task.reads_nominal_demand:
            return consult(network, scenario, list(scope.weights))
        found = consult(network, as_read(scenario, known, task.inputs), list(scope.weights))
        by_shunts = {  # the network's own slope holds the sum with the demand fixed
            shunt: found.slopes.get(shunt, 0) + found.slopes[name]
            for name, shunt in SHUNT_OF.items()
            if shunt in values
        }
        return dataclasses.replace(found, slopes=found.slopes | by_shunts)

    # Accelerators otherwise multiply with three digits, and these products add up demand.
    with jax.default_matmul_precision("highest"):
        found = jax.vmap(one)({name: rows(name) for name in task.free})
    found = jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]).astype(dtype), found)

    same = jnp.ones(batch, bool)
    for name in (name for name in fields_of(model.model) if name not in task.free):
        close = jnp.isclose(getattr(feeder, name), getattr(model.feeder, name), 1e-5, 0)
        same &= close.all(axis=-1) if core_shape(feeder.layout, name) else close
    return fill_failed(same, found, jnp.nan)


@jax.custom_jvp
def _with_learned_slopes(model: Surrogate, feeder: Feeder) -> Estimate:
    """`estimate`, but the derivative of its cost by the feeder is its slopes."""
    return estimate(model, feeder)


@_with_learned_slopes.defjvp
@any_rank
def _follow_slopes(
    primals: tuple[Any, Any], tangents: tuple[Any, Any]
) -> tuple[Estimate, Estimate]:
    (model, feeder), (by_model, by_feeder) = primals, tangents
    found, change = jax.jvp(estimate, primals, tangents)
    _, cost = jax.jvp(lambda model: estimate(model, feeder).cost, (model,), (by_model,))
    for name, slope in found.slopes.items():
        term = (slope * getattr(by_feeder, name)).astype(cost.dtype)
        cost += term.sum(axis=-1) if core_shape(feeder.layout, name) else term
    return found, dataclasses.replace(change, cost=cost)


@jax.jit
def predict(model: Surrogate, feeder: Feeder) -> Prediction:
    found = _with_learned_slopes(model, feeder)
    unknown = jnp.full((*feeder.batch_shape, len(feeder.gen_ids)), jnp.nan, found.cost.dtype)
    slopes = {"gen_cost": unknown, "reactive_cost": unknown} | found.slopes
    outside = _outside(model, feeder) | jnp.isnan(found.cost)
    return dataclasses.replace(to_prediction(feeder, found.cost, slopes), outside=outside)


@any_rank
def _outside(model: Surrogate, feeder: Feeder) -> Bool[Array, "*batch"]:
    known, feeder = scope_of(model), as_read(feeder, model.feeder, model.inputs)
    values = {name: getattr(feeder, name) for name in model.inputs}
    values["below"] = pair(feeder.p_demand, feeder.q_demand) @ known.below.T
    inside = jnp.ones((), bool)
    for name, value in values.items():
        within = (known.low[name] <= value) & (value <= known.high[name])
        if name == "flow_limit":  # training also covers the feeder with no ratings at all
            within |= (value == jnp.inf).all(axis=-1, keepdims=True)
        inside &= within.all(axis=tuple(range(-known.low[name].ndim, 0)))
    if model.shed_price is not None:  # a shunt cannot be shed, so it is no demand like any other
        for name in [name for name in SHUNT_OF.values() if name not in model.inputs]:
            same = jnp.isclose(getattr(feeder, name), getattr(model.feeder, name), 1e-5, 0)
            inside &= same.all(axis=-1)
    return ~inside
