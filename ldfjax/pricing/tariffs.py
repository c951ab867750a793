"""How far congestion can move tariffs, read off a stored dataset with no solve."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ldfjax.errors import InputError, listing
from ldfjax.network import Feeder
from ldfjax.network.batches import probabilities
from ldfjax.network.shedding import as_offers
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.pricing.bounds import path_bound, theorem1_bound


@dataclass(frozen=True, eq=False, kw_only=True)
class TariffRisk:
    """Bounds on the size of the change in either price, over the samples that were used.

    They hold in the linear model, where no voltage or inverter limit binds and the uncongested
    prices are unique. C_flow cannot show that, so it is for the owner of the dataset to know.

    Attributes:
        worst, expected: per bus, the largest and the mean path bound.
        worst_sample: per bus, the row of the dataset that gives `worst`.
        theorem1_worst, theorem1_expected: the same for Theorem 1 as printed. They can be too low,
            because it gives 0 where no load lies below a binding line.
        probability: the share of the dataset's probability that was used.
    """

    worst: NDArray[np.float64]
    expected: NDArray[np.float64]
    worst_sample: NDArray[np.intp]
    theorem1_worst: float
    theorem1_expected: float
    probability: float


def tariff_risk(
    feeder: Feeder,
    c_flow: ArrayLike,
    flow_limit: ArrayLike,
    probability: ArrayLike | None = None,
    *,
    at: ArrayLike | None = None,
    tolerance: float = 1e-6,
) -> TariffRisk:
    """The worst-case and expected tariff change over a dataset of solved scenarios.

    Args:
        feeder: one scenario of the network. Only its tree and its offers are read.
        c_flow: a row per sample, of either sign. Rows with NaN, from failed solves, are left out.
        flow_limit: the ratings that each sample was solved with.
        probability: a weight per sample, equal by default.
        at: ratings of interest, in MVA. Only the samples with every rating near them are used.
        tolerance: how near, as a share.

    Returns:
        The bounds, per MWh.

    Raises:
        InputError: if a generator with `q_per_p`, or shedding at a power factor, can change its
            output. Neither bound is proven then.
    """
    refuse_three_phases("tariff_risk", feeder)
    lines = len(feeder.branch_ids)
    prices = np.asarray(c_flow, float)
    if feeder.batch_shape or prices.ndim != 2 or prices.shape[1] != lines:
        raise InputError(
            f"tariff_risk needs a feeder without batch axes, and c_flow of shape (samples, {lines})"
            f". It got a batch of {feeder.batch_shape} and c_flow of shape {prices.shape}."
        )
    _refuse_tied_outputs(as_offers(feeder))
    weights = probabilities(probability, prices.shape[:1], "probability")
    limits = _per_sample("flow_limit", flow_limit, prices.shape)
    used = (weights > 0) & ~np.isnan(prices).any(axis=1)
    if at is not None:
        wanted = _per_sample("at", at, prices.shape)
        used &= np.isclose(limits, wanted, rtol=tolerance, atol=0).all(axis=1)
    if not used.any():
        hint = "" if at is None else " with these ratings. Raise `tolerance`, or solve for them"
        raise InputError(f"The dataset has no solved sample{hint}.")

    path = np.asarray(path_bound(feeder, prices))[used]
    theorem1 = np.asarray(theorem1_bound(feeder, prices))[used]
    return TariffRisk(
        worst=path.max(axis=0),
        expected=np.average(path, axis=0, weights=weights[used]),
        worst_sample=np.flatnonzero(used)[path.argmax(axis=0)],
        theorem1_worst=float(theorem1.max()),
        theorem1_expected=float(np.average(theorem1, weights=weights[used])),
        probability=float(weights[used].sum()),
    )


def _refuse_tied_outputs(feeder: Feeder) -> None:
    tied = np.flatnonzero((feeder.q_per_p != 0) & (feeder.p_min < feeder.p_max))
    if tied.size:
        raise InputError(
            "The bounds are not proven where real and reactive output move together, as for "
            f"generator {listing(feeder.gen_ids[at] for at in tied)}. Use congestion_bounds, which "
            "checks each scenario. If no sample sheds load, pass the feeder without shedding."
        )


def _per_sample(name: str, ratings: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = np.asarray(ratings, float)
    if array.shape not in (shape, shape[1:]):
        raise InputError(f"{name} has shape {array.shape}, but needs {shape} or {shape[1:]}.")
    return np.broadcast_to(array, shape)
