"""Judging a surrogate against the solver, on scenarios that it has not seen."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.physics import nominal_demand
from ldfjax.network.sampling import Recipe
from ldfjax.surrogate import bounds, data
from ldfjax.surrogate.calibration import TOLERANCE
from ldfjax.surrogate.checks import Doubts, examine
from ldfjax.surrogate.examples import Examples, NothingFeasible, label, price_errors
from ldfjax.surrogate.model import Surrogate, scope_of, task_of, untrained
from ldfjax.surrogate.report import Breaches, Errors, Handover, Numbers, Promise, Regime, Report
from ldfjax.surrogate.scope import sag

TEST_SCENARIOS = 4096
_TOLERANCES = (np.inf, 0.1, 0.03, 0.01, 0.003, 0.001)
_SUMMED = "flow_price", "voltage_price", "p_gen"
_ROWS = (
    *("cost", "price_p", "price_q", *_SUMMED, "price_p_uncongested"),
    *("price_p_untrained", "price_p_substation", "price_p_constant"),
)
_COMPARISONS = [
    (bound, change, flow_prices)
    for bound in ("theorem1", "path")
    for change, flow_prices in [("predicted", "predicted"), ("predicted", "exact"), ("exact",) * 2]
]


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
        tolerance: the error that the checks accept, as a share of the mean training price.

    Returns:
        The errors beside baselines, the breaches of the bounds, and what the checks would do.

    Raises:
        InputError: if no scenario has a solution.
    """
    if scenarios is None:
        scenarios = unseen_scenarios(model.feeder, recipe=task_of(model).recipe)
    model.require_same(scenarios)
    rows = data.rows_of(scenarios, model.feeder, model.inputs, model=model.model)
    if not (count := len(rows["p_demand"])):
        raise InputError("There are no scenarios to evaluate.")
    loaded = np.asarray(rows["p_demand"].any(axis=0))
    measure = partial(_measure, model, untrained(model), loaded)
    found = data.in_chunks(measure, model.feeder, rows)
    ok = found.ok
    if not ok.any():
        raise NothingFeasible(f"None of the {count} scenarios has a solution to compare with.")
    everyone, found = found.doubts, jax.tree.map(lambda values: values[ok], found)

    price = price_errors(0, found.price_p, loaded).mean() or 1.0
    errors = _relative_errors(found, loaded, price)
    tolerances = sorted({tolerance, *_TOLERANCES}, reverse=True)
    return Report(
        model=model.model,
        scenarios=count,
        infeasible=int((~ok).sum()),
        errors={name: Errors.of(values) for name, values in errors.items()},
        omitted=_meaningless(found, price, len(model.feeder.gen_ids)),
        by_binding={name: _regime(errors, x) for name, x in found.binds.items() if x.any()},
        breaches=[_breaches(*key, found.excess[key] / price) for key in _COMPARISONS],
        unproven={name: float(fails.mean()) for name, fails in found.unproven.items()},
        flagged={name: float(flag.mean()) for name, flag in found.doubts.flags(tolerance).items()},
        handover=[_handover(everyone, ok, errors["price_p"], each) for each in tolerances],
        promises=[_promise(model, found.doubts, errors["price_p"], each) for each in tolerances],
        points=found.points,
    )


class _Found(NamedTuple):
    """What is kept of each scenario: the solver's real prices, and otherwise single numbers."""

    ok: Any
    price_p: Any
    sizes: dict[str, Any]  # of the solver's other outputs
    errors: dict[str, Any]  # absolute
    binds: dict[str, Any]
    unproven: dict[str, Any]
    doubts: Doubts
    excess: dict[tuple[str, str, str], Any]
    points: dict[str, Any]


def _measure(
    model: Surrogate, first: Surrogate | None, loaded: NDArray[np.bool_], scenarios: Feeder
) -> _Found:
    """Each part is compiled on its own, since training and checking have compiled most."""
    unrated = data.with_rows(scenarios, {"flow_limit": np.full_like(scenarios.flow_limit, np.inf)})
    solver = partial(label, model=model.model, shed_price=model.shed_price, mesh=None)
    labels: list[Examples] = jax.device_get([solver(scenarios), solver(unrated)])
    _, doubts = examine(model, scenarios)
    pairs = {
        "exact": bounds.Pair(*(each.target for each in labels)),
        "predicted": jax.device_get(bounds.Pair(model(scenarios), model(unrated))),
    }
    limits = {source: _bounds(model, scenarios, pair) for source, pair in pairs.items()}
    excess, points = _compare(pairs, limits)
    (ours, ours_free), (exact, free) = pairs["predicted"], pairs["exact"]

    def sizes(of: Any) -> dict[str, Any]:
        totals = {name: abs(of(name)).sum(axis=1) for name in _SUMMED}
        return {"cost": abs(of("cost")), "price_q": price_errors(of("price_q"), 0, loaded)} | totals

    guesses = {
        "price_p": ours.price_p,
        "price_p_untrained": np.nan * ours.price_p if first is None else first(scenarios).price_p,
        "price_p_substation": exact.price_p[:, scenarios.tree.root],
    }
    errors = {name: price_errors(guess, exact.price_p, loaded) for name, guess in guesses.items()}
    errors["price_p_uncongested"] = price_errors(ours_free.price_p, free.price_p, loaded)
    errors |= sizes(lambda name: getattr(ours, name) - getattr(exact, name))
    binds = [_binding(model, each) for each in labels]
    unproven = _unproven(model, labels, binds, np.asarray(limits["exact"]["theorem1"])[:, 0, 0])
    solved = labels[0].ok, exact.price_p, sizes(partial(getattr, exact))
    return _Found(*solved, errors, binds[0], unproven, doubts, excess, points)


def _binding(model: Surrogate, exact: Examples) -> dict[str, Any]:
    noise = bounds.NOISE * float(scope_of(model).price)
    voltage = exact.target.voltage_price * sag(model.feeder)
    prices = {"line": exact.target.flow_price, "floor": voltage, "ceiling": -voltage}
    binds = {name: (price > noise).any(axis=1) for name, price in prices.items()}
    return {"nothing": ~np.any(list(binds.values()), axis=0)} | binds


def _unproven(
    model: Surrogate, labels: list[Examples], binds: list[dict[str, Any]], theorem1: Numbers
) -> dict[str, Any]:
    """Where a hypothesis fails, with ratings or without. That prices are unique is not tested."""
    path = np.full(len(theorem1), has_losses(model.model))
    for each in labels:
        feeder, p_gen = each.scenarios, each.target.p_gen
        apparent = np.hypot(p_gen, each.target.q_gen)
        path |= ~each.ok | (apparent > (1 - 1e-4) * feeder.s_max).any(axis=1)
        # Reactive power that is tied to real power may respond to prices. So does shed load.
        path |= ((feeder.q_per_p != 0) & (feeder.p_min < feeder.p_max)).any(axis=-1)
        unserved = nominal_demand(feeder)[0].sum(axis=1) - p_gen[:, ~feeder.is_shedding].sum(axis=1)
        path |= (abs(unserved) > 1e-4 * abs(p_gen).sum(axis=1)) & feeder.q_demand.any(axis=1)
    voltage = np.any([each[kind] for each in binds for kind in ("floor", "ceiling")], axis=0)
    return {"theorem1": path | voltage | (binds[0]["line"] & (theorem1 == 0)), "path": path}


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
    return excess, points | {"theorem1_exact": limits["exact"]["theorem1"][:, 0, 0]}


def _relative_errors(found: _Found, loaded: NDArray[np.bool_], price: float) -> dict[str, Any]:
    """Per scenario, each output's absolute error over its usual size."""
    constant = price_errors(found.price_p.mean(axis=0), found.price_p, loaded)
    errors = found.errors | {"price_p_constant": constant}
    free = errors["price_p_uncongested"]
    errors["price_p_uncongested"] = free[np.isfinite(free)]
    usual = {name: float(found.sizes[name].mean()) or 1.0 for name in ("cost", *_SUMMED)}
    usual["flow_price"] = max(float(found.sizes["flow_price"].mean()), price)
    return {name: errors[name] / usual.get(name, price) for name in _ROWS}


def _meaningless(found: _Found, price: float, generators: int) -> list[str]:
    """The outputs that are nearly always zero or obvious here, where any model would look good."""
    congests = found.binds["line"].any()
    matters = {
        "price_q": found.sizes["price_q"].mean() > bounds.NOISE * price,
        "voltage_price": (found.binds["floor"] | found.binds["ceiling"]).any(),
        "p_gen": generators > 1 and not np.isnan(found.errors["p_gen"]).all(),
        "price_p_untrained": not np.isnan(found.errors["price_p_untrained"]).all(),
        **dict.fromkeys(("flow_price", "price_p_uncongested"), congests),
    }
    return [name for name in _ROWS if not matters.get(name, True)]


def _regime(errors: dict[str, Numbers], chosen: NDArray[np.bool_]) -> Regime:
    baselines = (float(errors[f"price_p_{name}"][chosen].mean()) for name in Regime._fields[2:])
    return Regime(float(chosen.mean()), Errors.of(errors["price_p"][chosen]), *baselines)


def _breaches(bound: str, change: str, flow_prices: str, excess: Numbers) -> Breaches:
    broken = excess > bounds.NOISE
    sizes = Errors.of(excess[broken])
    return Breaches(bound, change, flow_prices, float(broken.mean()), sizes.mean, sizes.worst)


def _handover(doubts: Doubts, ok: NDArray[np.bool_], errors: Numbers, tolerance: float) -> Handover:
    flagged = np.asarray(doubts.flagged(tolerance))
    left = Errors.of(errors[~flagged[ok]])
    return Handover(tolerance, float(flagged[ok].mean()), left, int((~ok & ~flagged).sum()))


def _promise(model: Surrogate, doubts: Doubts, errors: Numbers, tolerance: float) -> Promise:
    kept = errors[~np.asarray(doubts.flagged(tolerance))]
    within = (float(np.mean(kept <= n * tolerance)) if kept.size else np.nan for n in (1, 2))
    return Promise(tolerance, model.handed_over(tolerance), *within)
