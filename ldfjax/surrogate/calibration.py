"""From the residuals and true errors of validation scenarios to the error that each stands for."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from scipy.special import bdtr

from ldfjax.surrogate.examples import single_precision

TOLERANCE = 0.01
MOST_SCENARIOS = 16384  # that are drawn to calibrate on

# Of the predictions that are kept, at most this share is off by more than that many tolerances.
PROMISES = ((0.01, 1), (0.001, 2))

_RISK = 1e-3  # that validation scenarios as good as those seen come from a broken promise
_MOST = 2.0  # tolerances: no higher residual is kept, since other scenarios may be less forgiving
_STEPS = 1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 9
_TOLERANCES = np.array([step * 10.0**power for power in range(-4, 1) for step in _STEPS])


class Calibration(NamedTuple):
    """For each of some tolerances, in rising order, what the checks do."""

    tolerance: Float[Array, " row"]
    threshold: Float[Array, " row"]  # the highest score that is kept
    share: Float[Array, " row"]  # of the feasible validation scenarios, handed over
    scenarios: Array  # how many those were

    def error(self, score: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        """The least tolerance at which a score is kept, or infinity."""
        rejections = (~(score[..., None] <= self.threshold)).sum(axis=-1)
        return jnp.append(self.tolerance, jnp.inf)[rejections]

    def handed_over(self, tolerance: float) -> float:
        rows = np.flatnonzero(accepts(np.asarray(self.tolerance), tolerance))
        return float(np.asarray(self.share)[rows[-1]]) if len(rows) else 1.0


def uncalibrated() -> Calibration:
    """It keeps a residual within the tolerance, and has the shapes of any other."""
    return _table(_TOLERANCES, np.nan * _TOLERANCES, 0)


def accepts(error: Any, tolerance: float) -> Any:
    """`error <= tolerance`, although the one was rounded to float32. Infinity never is."""
    return (error <= tolerance * (1 + 1e-6)) & (error < np.inf)


def fit_calibration(scores: NDArray[Any], errors: NDArray[Any]) -> Calibration:
    """Keep as many of the lowest scores as the promises allow.

    A score is infinite where another check hands the scenario over anyway, and an error is NaN
    where the scenario has no solution.
    """
    order = np.argsort(scores, kind="stable")[: np.count_nonzero(scores < np.inf)]
    ranked, wrong = scores[order], np.nan_to_num(errors[order], nan=np.inf)
    ends_a_tie = np.append(ranked[1:] > ranked[:-1], True)[: len(ranked)]
    thresholds = [
        _threshold(ranked, ends_a_tie & _keeps_promises(wrong, tolerance), _MOST * tolerance)
        for tolerance in _TOLERANCES
    ]
    feasible = scores[~np.isnan(errors)]
    shares = [np.mean(~(feasible <= each)) if len(feasible) else 1.0 for each in thresholds]
    return _table(thresholds, shares, len(feasible))


def _table(thresholds: Any, shares: Any, count: int) -> Calibration:
    columns: tuple[Any, ...] = _TOLERANCES, np.array(thresholds), np.array(shares), np.int32(count)
    return Calibration(*single_precision(columns))


def _threshold(ranked: NDArray[Any], is_sound: NDArray[np.bool_], most: float) -> float:
    """The highest score, up to `most`, at which the promises hold."""
    return float(ranked[is_sound & (ranked <= most)].max(initial=-np.inf))


def _keeps_promises(errors: NDArray[Any], tolerance: float) -> NDArray[np.bool_]:
    """Whether the first n errors do, for each n. Too few to tell must have no failure at all."""
    kept, holds = np.arange(1, len(errors) + 1), np.ones(len(errors), bool)
    for share, multiple in PROMISES:
        failures = np.cumsum(errors > multiple * tolerance)
        holds &= (failures == 0) | (bdtr(failures, kept, share) <= _RISK)
    return holds
