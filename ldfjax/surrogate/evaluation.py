"""Judging a surrogate against the solver, on scenarios that it has not seen."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.surrogate import bounds, data
from ldfjax.surrogate.checks import TOLERANCE, Doubts, check
from ldfjax.surrogate.examples import Examples, NothingFeasible, label, price_errors
from ldfjax.surrogate.model import Surrogate

Numbers = NDArray[np.floating]

TEST_SCENARIOS = 4096
_TOLERANCES = (np.inf, 0.1, 0.03, 0.01, 0.003, 0.001)
_COMPARISONS = [
    (bound, change, flow_prices)
    for bound in ("theorem1", "path")
    for change, flow_prices in [("predicted", "predicted"), ("predicted", "exact"), ("exact",) * 2]
]


class Errors(NamedTuple):
    """The distribution over scenarios of a relative error. It is NaN if there are none."""

    mean: float
    median: float
    p99: float
    worst: float

    @classmethod
    def of(cls, errors: Numbers) -> "Errors":
        errors = errors if errors.size else np.array([np.nan])
        return cls(float(errors.mean()), *np.quantile(errors, [0.5, 0.99, 1]).tolist())


class Breaches(NamedTuple):
    """How often a price change exceeds a bound, and then by what share of the mean price."""

    bound: str
    change: str  # "predicted" or "exact"
    flow_prices: str  # likewise
    share: float
    mean_excess: float
    worst_excess: float


class Handover(NamedTuple):
    """What a checked prediction does at one tolerance."""

    tolerance: float
    share: float  # of the feasible scenarios, handed to the solver
    left: Errors  # of the real price, in those that are not
    infeasible_missed: int  # scenarios that have no solution, yet get a prediction


@dataclass(frozen=True, kw_only=True)
class Report:
    """What `evaluate` found. docs/surrogate.md defines each figure.

    Attributes:
        scenarios, infeasible: how many were tried, and how many of them have no solution.
        errors: by output. "price_p_uncongested" is predicted with no ratings, "price_p_projected"
            by `predict_within_bound`, and "price_p_constant" is each bus's mean over the scenarios.
        breaches: of each bound, by predicted and by exact changes.
        flagged: the share of the feasible scenarios that each check flags, at the given tolerance.
        handover: at that tolerance and at some others.
        points: per scenario, the largest predicted "change" of a price, and the "path" bound at
            that bus and "theorem1" from the predicted flow prices.
    """

    scenarios: int
    infeasible: int
    errors: dict[str, Errors]
    breaches: list[Breaches]
    flagged: dict[str, float]
    handover: list[Handover]
    points: dict[str, Numbers]


def unseen_scenarios(feeder: Feeder, count: int = TEST_SCENARIOS, *, seed: int = 0) -> Feeder:
    """Scenarios from the default distribution that no training run draws, whatever its seed."""
    return feeder.replace(**data.draw(feeder, count, seed, data.TEST))


def evaluate(
    model: Surrogate, scenarios: Feeder | None = None, *, tolerance: float = TOLERANCE
) -> Report:
    """Compare a model with the solver. By default, on unseen scenarios of the default distribution.

    For a model of your own scenarios, pass those that training held out: `Run.test`.
    """
    scenarios = unseen_scenarios(model.feeder) if scenarios is None else scenarios
    model.require_same(scenarios)
    rows = data.rows_of(scenarios, model.feeder, model.inputs)
    if not (count := len(rows["p_demand"])):
        raise InputError("There are no scenarios to evaluate.")
    found = data.in_chunks(partial(_measure, model), model.feeder, rows)
    ok = found.ok
    if not ok.any():
        raise NothingFeasible(f"None of the {count} scenarios has a solution to compare with.")
    everyone, found = found.doubts, jax.tree.map(lambda values: values[ok], found)

    demand, exact = rows["p_demand"], found.exact.congested
    price = price_errors(0, exact.price_p, demand).mean() or 1.0
    errors = _errors(found, demand, price)
    tolerances = sorted({tolerance, *_TOLERANCES}, reverse=True)
    return Report(
        scenarios=count,
        infeasible=int((~ok).sum()),
        errors={name: Errors.of(values) for name, values in errors.items()},
        breaches=[_breaches(*key, found.excess[key] / price) for key in _COMPARISONS],
        flagged={name: float(flag.mean()) for name, flag in found.doubts.flags(tolerance).items()},
        handover=[_handover(everyone, ok, errors["price_p"], each) for each in tolerances],
        points=found.points,
    )


class _Found(NamedTuple):
    ok: Any
    exact: bounds.Pair
    predicted: bounds.Pair
    projected: Any
    doubts: Doubts
    excess: dict[tuple[str, str, str], Any]
    points: dict[str, Any]


def _measure(model: Surrogate, scenarios: Feeder) -> _Found:
    """Each part is compiled on its own, since training and checking have compiled most."""
    unrated = data.with_rows(scenarios, {"flow_limit": np.full_like(scenarios.flow_limit, np.inf)})
    labels: list[Examples] = [
        label(each, shed_price=model.shed_price, mesh=None) for each in (scenarios, unrated)
    ]
    prediction, doubts = check(model, scenarios)
    pairs = {
        "exact": bounds.Pair(*(each.target for each in labels)),
        "predicted": bounds.Pair(prediction, model(unrated)),
    }
    limits = {source: _bounds(model, scenarios, pair) for source, pair in pairs.items()}
    projected, excess, points = _compare(pairs, limits)
    return _Found(
        labels[0].ok, pairs["exact"], pairs["predicted"], projected, doubts, excess, points
    )


@jax.jit
def _bounds(model: Surrogate, scenarios: Feeder, prices: bounds.Pair) -> dict[str, Any]:
    path = bounds.path_bound(model, scenarios, prices)
    theorem1 = bounds.theorem1_bound(model, scenarios, prices)[:, None, None]
    return {"theorem1": jnp.broadcast_to(theorem1, path.shape), "path": path}


@jax.jit
def _compare(pairs: dict[str, bounds.Pair], limits: dict[str, dict[str, Any]]) -> tuple[Any, ...]:
    excess = {
        (name, change, flow): (abs(pairs[change].change) - limits[flow][name]).max(axis=(1, 2))
        for name, change, flow in _COMPARISONS
    }
    sizes = {"change": abs(pairs["predicted"].change), **limits["predicted"]}
    sizes = {name: size.reshape(len(size), -1) for name, size in sizes.items()}
    largest = sizes["change"].argmax(axis=1, keepdims=True)
    points = {name: jnp.take_along_axis(size, largest, 1)[:, 0] for name, size in sizes.items()}
    return bounds.project(pairs["predicted"], limits["predicted"]["path"]).price_p, excess, points


def _errors(found: _Found, demand: Numbers, price: float) -> dict[str, Any]:
    """Per scenario, each output's absolute error over its usual size."""
    ours, exact = found.predicted.congested, found.exact.congested
    free = price_errors(found.predicted.free.price_p, found.exact.free.price_p, demand)
    rent = max(float(exact.flow_price.sum(axis=1).mean()), price)
    return {
        "cost": abs(ours.cost - exact.cost) / (abs(exact.cost).mean() or 1.0),
        "price_p": price_errors(ours.price_p, exact.price_p, demand) / price,
        "price_q": price_errors(ours.price_q, exact.price_q, demand) / price,
        "flow_price": abs(ours.flow_price - exact.flow_price).sum(axis=1) / rent,
        "price_p_uncongested": free[np.isfinite(found.exact.free.cost)] / price,
        "price_p_projected": price_errors(found.projected, exact.price_p, demand) / price,
        "price_p_constant": price_errors(exact.price_p.mean(axis=0), exact.price_p, demand) / price,
    }


def _breaches(bound: str, change: str, flow_prices: str, excess: Numbers) -> Breaches:
    broken = excess > bounds.NOISE
    sizes = Errors.of(excess[broken])
    return Breaches(bound, change, flow_prices, float(broken.mean()), sizes.mean, sizes.worst)


def _handover(doubts: Doubts, ok: NDArray[np.bool_], errors: Numbers, tolerance: float) -> Handover:
    flagged = np.asarray(doubts.flagged(tolerance))
    left = Errors.of(errors[~flagged[ok]])
    return Handover(tolerance, float(flagged[ok].mean()), left, int((~ok & ~flagged).sum()))
