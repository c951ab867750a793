"""The bounds of any number of scenarios: each chunk in full, and a summary of them all."""

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.network import Feeder
from ldfjax.pricing.congestion import CongestionBounds, congestion_bounds
from ldfjax.pricing.distribution import Summary, summarise
from ldfjax.pricing.running import Mean, Sample, in_chunks, joined, with_batch_axis

Numbers = NDArray[np.float64]
Flags = NDArray[np.bool_]

LEVELS = (0.05, 0.5, 0.95)


class Totals(NamedTuple):
    """What is kept of each scenario. Names are those of `CongestionBounds`."""

    ok: Flags
    status: NDArray[np.int32]  # [scenario, 2]: with the ratings, and without
    lines: NDArray[np.intp]  # that bind
    change: Numbers  # [scenario, 2]: the largest size at any bus, real and reactive
    path: Numbers
    theorem1: Numbers
    k: Numbers
    path_applies: Flags
    theorem1_applies: Flags
    voltage_binds: Flags
    unique: Flags


class Means(NamedTuple):
    """What is averaged over the scenarios. Prices have a real and a reactive row."""

    price: Numbers
    price_without: Numbers
    change: Numbers
    size: Numbers  # of the change
    path: Numbers
    theorem1: Numbers
    path_applies: Numbers
    theorem1_applies: Numbers
    binding: Numbers
    not_unique: Numbers


class BoundsOverview:
    """Solves a feeder's scenarios a chunk at a time. The summary is ready once `chunks` has ended.

    Attributes:
        spread: the distribution of the real prices and of the reactive ones, at `LEVELS`.
    """

    def __init__(self, feeder: Feeder, weights: Numbers) -> None:
        self.feeder, self.weights = feeder, weights
        self.spread: list[Summary] = []
        self._totals: list[Totals] = []
        self._mean: Mean[Means] = Mean()

    def chunks(self) -> Iterator[tuple[slice, Feeder, CongestionBounds]]:
        """Yield which scenarios come next, their feeder, and their results."""
        with closing(Sample()) as real, closing(Sample()) as reactive:
            for rows, feeder, bounds in in_chunks(congestion_bounds, self.feeder):
                batch = with_batch_axis(feeder, bounds)
                self._add(batch, self.weights[rows])
                real.add(batch.congested.price_p[batch.ok])
                reactive.add(batch.congested.price_q[batch.ok])
                yield rows, feeder, bounds
            if self.totals.ok.any():
                self.spread = [self._spread(real), self._spread(reactive)]

    @cached_property
    def totals(self) -> Totals:
        return joined(self._totals)

    @cached_property
    def mean(self) -> Means:
        """Over the scenarios that were solved, by their weights."""
        return self._mean.weighted()

    @cached_property
    def unweighted(self) -> Means:
        """The same with equal weights: a flag's mean is then above zero if it is ever set."""
        return self._mean.plain()

    def _spread(self, prices: Sample) -> Summary:
        weights = self.weights[self.totals.ok]
        weights = weights if weights.any() else np.ones_like(weights)
        blocks = [summarise(block, weights, LEVELS) for block in prices.columns()]
        return Summary(*(np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)))

    def _add(self, bounds: Any, weights: Numbers) -> None:
        def rows(owner: Any, name: str) -> Numbers:
            return np.stack([getattr(owner, f"{name}_{kind}") for kind in "pq"], axis=1)

        change, path = rows(bounds, "change"), rows(bounds, "path")
        as_is = {n: getattr(bounds, n) for n in ("theorem1", "path_applies", "theorem1_applies")}
        means = Means(
            price=rows(bounds.congested, "price"),
            price_without=rows(bounds.uncongested, "price"),
            change=change,
            size=np.abs(change),
            path=path,
            binding=bounds.binding,
            not_unique=~bounds.unique,
            **as_is,
        )
        self._mean.add(means, bounds.ok, weights)
        totals = Totals(
            ok=bounds.ok,
            status=np.column_stack([bounds.congested.status, bounds.uncongested.status]),
            lines=bounds.binding.sum(axis=1),
            change=means.size.max(axis=-1),
            path=path.max(axis=-1),
            k=bounds.k,
            voltage_binds=bounds.voltage_binds,
            unique=bounds.unique.all(axis=1),
            **as_is,
        )
        self._totals.append(totals)
