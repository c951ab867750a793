"""Judging a surrogate against the solver, on scenarios that it has not seen."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.files import formats
from ldfjax.network import Feeder
from ldfjax.network.sampling import Recipe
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
    """What `evaluate` found. docs/guides/surrogate.md defines each figure.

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


def unseen_scenarios(
    feeder: Feeder, count: int = TEST_SCENARIOS, *, seed: int = 0, recipe: Recipe = "demand"
) -> Feeder:
    """Draw scenarios that no training run draws, whatever its seed.

    Args:
        feeder: the one scenario that they vary.
        count: how many.
        seed: of the draws.
        recipe: the distribution, as in `ldfjax.sample_scenarios`.

    Returns:
        One feeder with a batch of `(count,)`.
    """
    return feeder.replace(**data.draw(feeder, count, seed, data.TEST, recipe=recipe))


def evaluate(
    model: Surrogate, scenarios: Feeder | None = None, *, tolerance: float = TOLERANCE
) -> Report:
    """Compare a model with the solver, a chunk of scenarios at a time.

    Args:
        model: a trained surrogate.
        scenarios: by default, `unseen_scenarios` of the recipe that it was trained on. For a model
            of your own scenarios, pass those that training held out: `Run.test`.
        tolerance: of the checks, as a share of the mean training price.

    Returns:
        The errors, the breaches of the bounds, and what the checks would hand to the solver.

    Raises:
        InputError: if no scenario has a solution.
    """
    if scenarios is None:
        scenarios = unseen_scenarios(model.feeder, recipe=model.design.recipe)
    model.require_same(scenarios)
    rows = data.rows_of(scenarios, model.feeder, model.inputs)
    if not (count := len(rows["p_demand"])):
        raise InputError("There are no scenarios to evaluate.")
    loaded = np.asarray(rows["p_demand"].any(axis=0))
    found = data.in_chunks(partial(_measure, model, loaded), model.feeder, rows)
    ok = found.ok
    if not ok.any():
        raise NothingFeasible(f"None of the {count} scenarios has a solution to compare with.")
    everyone, found = found.doubts, jax.tree.map(lambda values: values[ok], found)

    price = price_errors(0, found.price_p, loaded).mean() or 1.0
    errors = _relative_errors(found, loaded, price)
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


def to_record(report: Report) -> dict[str, Any]:
    """The report without its points, for JSON."""
    members = {
        "scenarios": report.scenarios,
        "infeasible": report.infeasible,
        "errors": {name: errors._asdict() for name, errors in report.errors.items()},
        "breaches": [row._asdict() for row in report.breaches],
        "flagged": report.flagged,
        "handover": [row._asdict() | {"left": row.left._asdict()} for row in report.handover],
    }
    return formats.EVALUATION.stamp(members)


class _Found(NamedTuple):
    """What is kept of each scenario: the solver's real prices, and otherwise single numbers."""

    ok: Any
    price_p: Any
    cost: Any
    flow_price: Any  # summed over the lines
    errors: dict[str, Any]  # absolute
    doubts: Doubts
    excess: dict[tuple[str, str, str], Any]
    points: dict[str, Any]


def _measure(model: Surrogate, loaded: NDArray[np.bool_], scenarios: Feeder) -> _Found:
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
    (ours, ours_free), (exact, free) = jax.device_get((pairs["predicted"], pairs["exact"]))
    errors = {
        "cost": abs(ours.cost - exact.cost),
        "price_p": price_errors(ours.price_p, exact.price_p, loaded),
        "price_q": price_errors(ours.price_q, exact.price_q, loaded),
        "flow_price": abs(ours.flow_price - exact.flow_price).sum(axis=1),
        "price_p_uncongested": price_errors(ours_free.price_p, free.price_p, loaded),
        "price_p_projected": price_errors(projected, exact.price_p, loaded),
    }
    sizes = exact.price_p, exact.cost, exact.flow_price.sum(axis=1)
    return _Found(labels[0].ok, *sizes, errors, doubts, excess, points)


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


def _relative_errors(found: _Found, loaded: NDArray[np.bool_], price: float) -> dict[str, Any]:
    """Per scenario, each output's absolute error over its usual size."""
    errors, free = found.errors, found.errors["price_p_uncongested"]
    return {
        "cost": errors["cost"] / (abs(found.cost).mean() or 1.0),
        "price_p": errors["price_p"] / price,
        "price_q": errors["price_q"] / price,
        "flow_price": errors["flow_price"] / max(float(found.flow_price.mean()), price),
        "price_p_uncongested": free[np.isfinite(free)] / price,
        "price_p_projected": errors["price_p_projected"] / price,
        "price_p_constant": price_errors(found.price_p.mean(axis=0), found.price_p, loaded) / price,
    }


def _breaches(bound: str, change: str, flow_prices: str, excess: Numbers) -> Breaches:
    broken = excess > bounds.NOISE
    sizes = Errors.of(excess[broken])
    return Breaches(bound, change, flow_prices, float(broken.mean()), sizes.mean, sizes.worst)


def _handover(doubts: Doubts, ok: NDArray[np.bool_], errors: Numbers, tolerance: float) -> Handover:
    flagged = np.asarray(doubts.flagged(tolerance))
    left = Errors.of(errors[~flagged[ok]])
    return Handover(tolerance, float(flagged[ok].mean()), left, int((~ok & ~flagged).sum()))
