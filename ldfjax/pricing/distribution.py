"""The distribution of prices over random scenarios, beside that of the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network.batches import probabilities
from ldfjax.pricing.congestion import CongestionBounds


class Summary(NamedTuple):
    """Statistics of a weighted sample.

    Attributes:
        mean, std: its mean and standard deviation.
        quantiles: a row for each level.
    """

    mean: NDArray[np.float64]
    std: NDArray[np.float64]
    quantiles: NDArray[np.float64]


@dataclass(frozen=True, eq=False, kw_only=True)
class PriceDistribution:
    """Statistics of the scenarios that were solved.

    Attributes:
        solved: the probability of those scenarios. Everything else is conditional on them.
        levels: the level of each quantile.
        price_p, price_q: per bus, the congested prices.
        change_p, change_q: per bus, the *size* of the change that congestion makes.
        path_p, path_q, theorem1: the bounds on it. A bound that holds in every scenario also bounds
            the mean and each quantile of the change, though not its standard deviation.
        path_applies, theorem1_applies: the chance that each bound is proven. Unless it is 1, the
            statistics of that bound guarantee nothing.
        binding: per line, the chance that it binds.
        unique: per bus, the chance that its prices are unique.
    """

    solved: float
    levels: tuple[float, ...]
    price_p: Summary
    price_q: Summary
    change_p: Summary
    change_q: Summary
    path_p: Summary
    path_q: Summary
    theorem1: Summary
    path_applies: float
    theorem1_applies: float
    binding: NDArray[np.float64]
    unique: NDArray[np.float64]


def summarise(sample: Any, weights: NDArray[np.float64], levels: Sequence[float]) -> Summary:
    """Summarise the first axis. Rows of no weight are left out, and so may hold NaN."""
    sample, weights = np.asarray(sample, float)[weights > 0], weights[weights > 0]
    mean = np.average(sample, axis=0, weights=weights)
    variance = np.average((sample - mean) ** 2, axis=0, weights=weights)
    quantiles = np.quantile(sample, levels, axis=0, weights=weights, method="inverted_cdf")
    return Summary(mean, np.sqrt(variance), quantiles)


def price_distribution(
    bounds: CongestionBounds,
    *,
    weights: ArrayLike | None = None,
    levels: Sequence[float] = (0.05, 0.5, 0.95),
) -> PriceDistribution:
    """Summarise `congestion_bounds(scenarios)` over its one batch axis.

    Args:
        bounds: of a batch `(scenario,)`.
        weights: `[scenario]`, how likely each is. They are equal by default.
        levels: of the quantiles, from 0 to 1.

    Returns:
        The statistics of the scenarios that were solved.
    """
    ok = np.asarray(bounds.ok)
    if ok.ndim != 1:
        raise InputError(f"A distribution needs one axis of scenarios, not a batch of {ok.shape}.")
    if not all(0 <= level <= 1 for level in levels):
        raise InputError(f"The levels of quantiles lie between 0 and 1, unlike {levels}.")
    given = probabilities(weights, ok.shape)
    used = ok & (given > 0)
    if not used.any():
        raise InputError("No scenario was solved, so prices have no distribution.")

    def mean(sample: NDArray[Any]) -> Any:
        return np.average(sample, axis=0, weights=given[used])

    def chance(flags: ArrayLike) -> Any:
        sample = np.asarray(flags)[used]
        return np.where(sample.all(axis=0), 1.0, mean(sample))  # certainty must not round off

    def summary(values: ArrayLike) -> Summary:
        return summarise(values, given * used, levels)

    return PriceDistribution(
        solved=float(1 - given[~ok].sum()),
        levels=tuple(levels),
        price_p=summary(bounds.congested.price_p),
        price_q=summary(bounds.congested.price_q),
        change_p=summary(np.abs(bounds.change_p)),
        change_q=summary(np.abs(bounds.change_q)),
        path_p=summary(bounds.path_p),
        path_q=summary(bounds.path_q),
        theorem1=summary(bounds.theorem1),
        path_applies=float(chance(bounds.path_applies)),
        theorem1_applies=float(chance(bounds.theorem1_applies)),
        binding=chance(bounds.binding),
        unique=chance(bounds.unique),
    )
