"""Telling when a prediction should not be trusted, and solving those scenarios instead."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ldfjax.errors import InputError, InputWarning
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank
from ldfjax.surrogate import symptoms
from ldfjax.surrogate.bounds import with_shedding
from ldfjax.surrogate.calibration import TOLERANCE, Calibration, accepts, fit_calibration
from ldfjax.surrogate.data import in_chunks, label_rows, rows_of, take
from ldfjax.surrogate.examples import Examples, Prediction, price_errors
from ldfjax.surrogate.model import (
    Surrogate,
    calibration_of,
    predict,
    scope_of,
    task_of,
    with_calibration,
)

_GAP_PER_TOLERANCE = 0.1  # near the optimum the dual function is flat, so its gap is held tighter
_FEWEST_SOLVED, _MOST_SOLVED = 16, 256  # at once


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Doubts:
    """The reasons to distrust a prediction. The numbers are shares of the mean training price.

    Attributes:
        outside: an input lies outside the training range.
        overloaded: a rating or a voltage limit is out of every dispatch's reach.
        bound: how far the predicted change under congestion exceeds the path bound.
        gap: how far the cost is from the dual bound of the predicted prices, per MW of demand. It
            is NaN in the AC model.
        jump: how far the prices move, on average, when demand moves by 0.2%.
        error: the least tolerance at which the checks keep the prediction. It is infinite until
            they are calibrated. For a network with no doubt of its own, it rests on the last three.
    """

    outside: Bool[Array, "*batch"]
    overloaded: Bool[Array, "*batch"]
    bound: Float[Array, "*batch"]
    gap: Float[Array, "*batch"]
    jump: Float[Array, "*batch"]
    error: Float[Array, "*batch"]

    def flags(self, tolerance: float = TOLERANCE) -> dict[str, Bool[Array, "*batch"]]:
        """Apply each check. A prediction of NaN is always flagged.

        Args:
            tolerance: the error that you can accept, as a share of the mean training price.

        Returns:
            `[*batch]` for "outside", "overloaded" and "error": which scenarios it flags.
        """
        doubtful = ~accepts(self.error, tolerance)
        return {"outside": self.outside, "overloaded": self.overloaded, "error": doubtful}

    def flagged(self, tolerance: float = TOLERANCE) -> Bool[Array, "*batch"]:
        """Apply all checks.

        Args:
            tolerance: the error that you can accept, as a share of the mean training price.

        Returns:
            `[*batch]`, which scenarios any of them flags.
        """
        return sum(self.flags(tolerance).values()) > 0  # type: ignore[return-value]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedPrediction(Prediction):
    """A prediction in which the solver has replaced every doubtful scenario.

    Attributes:
        solved: whether the scenario was handed to the solver.
        ok: false where the solver found no solution. The values are NaN there.
        doubts: why each scenario was, or was not, handed over. Those that decide nothing
            are not measured, and are NaN.
    """

    solved: Bool[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    doubts: Doubts


def predict_checked(
    model: Surrogate, feeder: Feeder, *, tolerance: float = TOLERANCE
) -> CheckedPrediction:
    """Predict, and solve the scenarios that `Doubts.flagged` distrusts.

    How many those are depends on the data, so this cannot run under `jit`. `check` can.
    `model.handed_over(tolerance)` tells their share beforehand.

    Args:
        model: a trained surrogate.
        feeder: scenarios of its feeder.
        tolerance: the error of the real price that you can accept, as a share of the mean training
            price. On scenarios like those of calibration, 99% of the predictions that are kept are
            within it, and 99.9% within twice that. Without calibration, all are solved.

    Returns:
        The cost, prices and dispatch, and which scenarios were solved.
    """
    if not tolerance >= 0:
        raise InputError(f"tolerance must be zero or more, not {tolerance}.")
    model.require_same(feeder)
    if calibration_of(model) is None:
        warnings.warn(
            "This surrogate's checks are not calibrated, so every scenario is solved. "
            "surrogate.calibrate(model, examples) gives a model that keeps its sound predictions.",
            InputWarning,
            stacklevel=2,
        )
    prediction, doubts = examine(model, feeder, thorough=False)
    solved = np.asarray(jax.device_get(doubts).flagged(tolerance))
    ok, values = np.ones(solved.shape, bool), jax.tree.map(np.array, prediction)
    if solved.any():
        rows = rows_of(feeder, model.feeder, model.inputs, values.cost.dtype, model.model)
        rows = take({n: x for n, x in rows.items() if n in task_of(model).free}, solved.ravel())
        # One size for each size of batch, and small enough that little of the last is padding.
        chunk = min(solved.size, int(np.clip(solved.size // 32, _FEWEST_SOLVED, _MOST_SOLVED)))
        exact = label_rows(model.feeder, rows, model.model, model.shed_price, chunk=chunk)
        ok[solved] = exact.ok
        for name, value in vars(values).items():
            value[solved] = getattr(exact.target, name)
    fields = jax.device_put(vars(values) | {"solved": solved, "ok": ok})
    return CheckedPrediction(**fields, doubts=doubts)


def check(model: Surrogate, feeder: Feeder) -> tuple[Prediction, Doubts]:
    """Predict and look for reasons to distrust the result, with no solve. It works under `jit`.

    Args:
        model: a trained surrogate.
        feeder: scenarios of its feeder.

    Returns:
        The prediction and the doubts about it.
    """
    model.require_same(feeder)
    return examine(model, feeder, thorough=True)


def calibrate(model: Surrogate, examples: Examples) -> Surrogate:
    """Set the checks so that a tolerance is an error that they keep to. `train` does this itself.

    Args:
        model: a trained surrogate.
        examples: that it was not trained on, like those that it will meet. To show that 99.9% of
            the predictions are sound takes at least 7,000 that the checks keep. With fewer, the
            promise is weaker: the threshold is set so that no wrong prediction among them passes.

    Returns:
        A copy of the model with calibrated checks.
    """
    model.require_same(examples.scenarios)
    if (examples.model, examples.shed_price) != (model.model, model.shed_price):
        raise InputError(
            f'Label the examples as the surrogate learned them: with model="{model.model}" and '
            f"shed_price={model.shed_price}."
        )
    model, scope = with_calibration(model, None), jax.device_get(scope_of(model))

    def judge(scenarios: Feeder) -> tuple[Any, Any]:
        prediction, doubt = predict(model, scenarios)
        measured, score = jax.device_get(_measure(model, scenarios, prediction, doubt, False))
        anyway = measured["outside"] | measured["overloaded"]
        return prediction.price_p, np.where(anyway, np.inf, score)

    rows = rows_of(examples.scenarios, model.feeder, model.inputs, model=model.model)
    if not len(rows["p_demand"]):
        raise InputError("There are no examples to calibrate on.")
    prices, scores = in_chunks(judge, model.feeder, rows)
    exact = np.reshape(examples.target.price_p, prices.shape)
    errors = price_errors(prices, exact, scope.loaded()) / scope.price
    return with_calibration(model, fit_calibration(scores, errors))


def examine(model: Surrogate, feeder: Feeder, *, thorough: bool) -> tuple[Prediction, Doubts]:
    """Unless it is `thorough`, it measures only the doubts that decide."""
    # Compiled apart and without the calibration, these are the programs that training has made.
    calibration, bare = calibration_of(model), with_calibration(model, None)
    prediction, doubt = predict(bare, feeder)
    measured, score = _measure(bare, feeder, prediction, doubt, thorough)
    error = jnp.full_like(score, jnp.inf) if calibration is None else _error(calibration, score)
    return prediction, Doubts(**measured, error=error)


@partial(jax.jit, static_argnums=4)
@any_rank
def _measure(
    model: Surrogate, feeder: Feeder, prediction: Prediction, doubt: Array | None, thorough: bool
) -> tuple[dict[str, Array], Array]:
    """The doubts, and a score that rises with the likely error."""
    sizes = dict.fromkeys(("bound", "gap", "jump"), jnp.full_like(prediction.cost, jnp.nan))
    if thorough or doubt is None:
        sizes = symptoms.inconsistencies(model, feeder, prediction)
    if doubt is None:
        linear = jnp.maximum(sizes["bound"], sizes["gap"] / _GAP_PER_TOLERANCE)
        doubt = jnp.maximum(sizes["jump"], 0 if has_losses(model.model) else linear)
    measured = sizes | {
        "outside": symptoms.outside(model, feeder),
        "overloaded": symptoms.overloaded(with_shedding(model, feeder)),
    }
    sound = jnp.isfinite(prediction.cost) & jnp.isfinite(prediction.price_p).all(axis=-1)
    measured = {name: jnp.broadcast_to(x, feeder.batch_shape) for name, x in measured.items()}
    return measured, jnp.where(sound, doubt, jnp.inf)


_error = jax.jit(any_rank(Calibration.error))
