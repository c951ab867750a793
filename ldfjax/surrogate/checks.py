"""Telling when a prediction should not be trusted, and solving those scenarios instead."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.network.arrays import any_rank
from ldfjax.surrogate.bounds import with_shedding
from ldfjax.surrogate.calibration import (
    TOLERANCE,
    Calibration,
    accepts,
    fit_calibration,
    uncalibrated,
)
from ldfjax.surrogate.data import VALIDATION, draw, in_chunks, label_rows, rows_of, take
from ldfjax.surrogate.examples import Examples, Prediction, price_errors
from ldfjax.surrogate.model import (
    Surrogate,
    calibration_of,
    predict,
    scope_of,
    task_of,
    with_calibration,
)
from ldfjax.surrogate.optimality import Verdict, judge

_FEWEST_SOLVED, _MOST_SOLVED = 16, 256  # at once


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Doubts:
    """The reasons to distrust a prediction. The numbers are shares of the mean training price.

    Attributes:
        outside: an input lies outside the training range.
        overloaded: no dispatch was found that keeps every limit in a power flow.
        residual: how far the prices are from the scenario's optimality conditions at that dispatch.
            It is the larger of the highest margin that a generator leaves unused, and the mean
            part of the prices that no binding limit or loss explains.
        error: the least tolerance at which the checks keep a prediction with that residual. Until
            they are calibrated, it is the residual, rounded up.
    """

    outside: Bool[Array, "*batch"]
    overloaded: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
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

    Wherever it is `ok`, its dispatch keeps every limit.

    Attributes:
        solved: whether the scenario was handed to the solver.
        ok: false where the solver found no solution. The values are NaN there.
        doubts: why each scenario was, or was not, handed over.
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
            within it, and 99.9% within twice that.

    Returns:
        The cost, prices and dispatch, and which scenarios were solved.
    """
    if not tolerance >= 0:
        raise InputError(f"tolerance must be zero or more, not {tolerance}.")
    model.require_same(feeder)
    prediction, doubts = examine(model, feeder)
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
            if name != "outside":
                value[solved] = getattr(exact.target, name)
    fields = jax.device_put(vars(values) | {"solved": solved, "ok": ok})
    return CheckedPrediction(**fields, doubts=doubts)


def check(model: Surrogate, feeder: Feeder) -> tuple[Prediction, Doubts]:
    """Predict and look for reasons to distrust the result, with no solve. It works under `jit`.

    Args:
        model: a trained surrogate.
        feeder: scenarios of its feeder.

    Returns:
        The prediction and the doubts about it. Unless those say `overloaded`, its dispatch has been
        moved to one that keeps every limit.
    """
    model.require_same(feeder)
    return examine(model, feeder)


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
    model, scope = with_calibration(model, uncalibrated()), jax.device_get(scope_of(model))

    def measure(scenarios: Feeder) -> tuple[Any, Any]:
        prediction, doubts = jax.device_get(examine(model, scenarios))
        anyway = doubts.outside | doubts.overloaded
        return prediction.price_p, np.where(anyway, np.inf, doubts.residual)

    rows = rows_of(examples.scenarios, model.feeder, model.inputs, model=model.model)
    if not len(rows["p_demand"]):
        raise InputError("There are no examples to calibrate on.")
    prices, scores = in_chunks(measure, model.feeder, rows)
    exact = np.reshape(examples.target.price_p, prices.shape)
    errors = price_errors(prices, exact, scope.loaded()) / scope.price
    return with_calibration(model, fit_calibration(scores, errors))


def recalibration(model: Surrogate, held_out: Feeder | None, count: int) -> Calibration:
    """In place of the thresholds of 0.2, which were of other checks, on scenarios like theirs."""
    with jax.core.eval_context():  # `check` may be the first to ask, under jit
        if held_out is None:
            rows = draw(model.feeder, count, 0, VALIDATION, recipe=task_of(model).recipe)
        else:
            rows = rows_of(held_out, model.feeder, model.inputs, model=model.model)
        examples = label_rows(model.feeder, rows, model.model, model.shed_price)
        # A model that was saved without its user's scenarios may know nothing of the drawn ones.
        if in_chunks(model, model.feeder, rows).outside.mean() > 0.5:  # type: ignore[union-attr]
            return uncalibrated()
        return calibration_of(calibrate(model, examples))


def examine(model: Surrogate, feeder: Feeder) -> tuple[Prediction, Doubts]:
    prediction = predict(model, feeder)  # compiled apart, since training has done so already
    p_gen, q_gen, overloaded, residual = _judge(model, feeder, prediction)
    error = _error(calibration_of(model), residual)
    outside: Any = prediction.outside
    doubts = Doubts(outside=outside, overloaded=overloaded, residual=residual, error=error)
    return dataclasses.replace(prediction, p_gen=p_gen, q_gen=q_gen), doubts


@jax.jit
@any_rank
def _judge(model: Surrogate, feeder: Feeder, prediction: Prediction) -> Verdict:
    dtype = prediction.cost.dtype
    problem, usual = (
        jax.tree.map(lambda x: x.astype(dtype), with_shedding(model, each))
        for each in (feeder, model.feeder)
    )
    given = jax.lax.stop_gradient((problem, prediction, scope_of(model), usual))
    with jax.default_matmul_precision("highest"):
        return judge(*given, model.model)


_error = jax.jit(any_rank(Calibration.error))
