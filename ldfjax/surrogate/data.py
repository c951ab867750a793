"""Scenarios for training, validation and testing, labelled a page at a time."""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike, NDArray

from ldfjax.errors import InputError
from ldfjax.io.comparing import fields_of, is_same_problem, other_label
from ldfjax.io.saved import significant_fields
from ldfjax.layer import Model
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, batches, sample_scenarios
from ldfjax.network.fields import core_shape
from ldfjax.network.sampling import VARIED_BY, Recipe
from ldfjax.surrogate.examples import (
    ALWAYS_INPUTS,
    Examples,
    label,
    single_precision,
)

Result = TypeVar("Result")
Rows = dict[str, NDArray[Any]]  # the fields that vary, in NumPy, with a row per scenario

TRAINING, VALIDATION, TEST = range(3)  # independent streams of one seed
RECENT_PAGES = 12  # kept in memory, at some 30 MB each

_CHUNK = 256  # every call has this many scenarios, so that one compilation serves all
_MOST_HELD_OUT, _HELD_OUT_SHARE, _FEWEST_SCENARIOS = 2048, 0.1, 10
_UNRATED_EVERY = 8  # one training scenario in this many is labelled again without its ratings

_sample = jax.jit(sample_scenarios, static_argnames=("count", "recipe"))


class Page(NamedTuple):
    """Labelled training scenarios, and the probability with which each is drawn."""

    examples: Examples
    probability: NDArray[np.float64]
    scenarios: int  # how many of them no earlier page had
    infeasible: int  # how many of those have no solution


class Data:
    """The three disjoint sets of scenarios. Each is a function of the arguments alone."""

    def __init__(
        self,
        feeder: Feeder,
        scenarios: Feeder | int | None,
        weights: ArrayLike | None,
        *,
        seed: int,
        shed_price: float | None,
        model: Model = "linear",
        recipe: Recipe = "demand",
        mesh: Mesh | None = None,
        validate_on: int = 0,
    ) -> None:
        self.feeder, self.seed = jax.device_get(single_precision(feeder)), seed
        self.model, self.shed_price, self.recipe, self.mesh = model, shed_price, recipe, mesh
        self.page_size = int(np.clip(2 ** int(math.log2(2e6 / len(feeder.bus_ids))), _CHUNK, 8192))
        self._recent: dict[int, Page] = {}
        self._newest = 0
        self._own: Rows | None = None
        self.test: Rows | None = None  # of the user's own scenarios; else `draw` has them
        if isinstance(scenarios, Feeder):
            equal = np.ones_like(batches.probabilities(weights, scenarios.batch_shape))
            self._weights = equal if weights is None else np.asarray(weights, float).ravel()
            self._own = rows_of(scenarios, feeder, model=model)
            self._order, validation, test = _divide(len(self._weights), seed)
            self.count: int | None = len(self._order)
            self._validation, self.test = take(self._own, validation), take(self._own, test)
        elif weights is not None:
            raise InputError("weights needs your own scenarios, as a batched Feeder.")
        else:
            self.count = scenarios
            size = np.clip(validate_on, self.page_size // 4, 8 * self.page_size)
            self._validation = draw(self.feeder, size, seed, VALIDATION, recipe=recipe)

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(self._validation)

    def fingerprint(self) -> str:
        """Equal for two runs only if they see the same data. Checkpoints hold it."""
        return self._hash(self.feeder)

    def were_those_of(self, old: Feeder, as_written: Feeder, test: Rows, fingerprint: str) -> bool:
        """Whether a checkpoint of 0.1 or 0.2 saw these data, with the shunts in their demand.

        Adding the shunts again would round the numbers, and change their hash. So drawn scenarios
        are known by its feeder `as_written`, and the user's own by its `test` scenarios.
        """
        if not is_same_problem(old, self.feeder, self.model):
            return False
        if self.test is None:
            shuntless = as_written.replace(shunt_p=0.0, shunt_q=0.0)
            return fingerprint == self._hash(as_written if has_losses(self.model) else shuntless)
        same_size = len(test.get("p_demand", ())) == len(self.test["p_demand"])
        theirs, ours = with_rows(old, test), with_rows(self.feeder, self.test)
        return same_size and is_same_problem(theirs, ours, self.model)

    def _hash(self, feeder: Feeder) -> str:
        labels, numbers = significant_fields(feeder)
        digest = hashlib.sha256(repr((labels, self.count)).encode())
        rows = [] if self._own is None else [*self._own.values(), self._weights]
        for array in [*(x for name, x in numbers.items() if name in fields_of(self.model)), *rows]:
            digest.update(np.asarray(array).tobytes())
        return digest.hexdigest()

    def validation(self) -> Examples:
        return label_rows(self.feeder, self._validation, self.model, self.shed_price, self.mesh)

    def training_sample(self) -> Examples:
        """Some of the first training scenarios, to set their error beside the validation error."""
        size = min(self.page_size // 8, self.page(0).scenarios)
        return self.page(0).examples.select(np.arange(size))

    def page(self, number: int) -> Page:
        """Fresh scenarios, or the next part of a finite set, which starts again at its end."""
        pages = None if self.count is None else math.ceil(self.count / self.page_size)
        part = number if pages is None else number % pages
        self._newest = max(self._newest, number)
        if part not in self._recent:
            numbers = range(self._newest, self._newest - RECENT_PAGES, -1)
            wanted = {n if pages is None else n % pages for n in numbers}
            self._recent = {n: page for n, page in self._recent.items() if n in wanted}
            self._recent[part] = self._label(*self._part(part, pages))
        page = self._recent[part]
        return page if part == number else page._replace(scenarios=0, infeasible=0)

    def _part(self, part: int, pages: int | None) -> tuple[Rows, NDArray[np.float64]]:
        if self._own is not None and pages:
            chosen = self._order[part::pages]
            return take(self._own, chosen), self._weights[chosen]
        size = self.page_size if self.count is None else len(range(part, self.count, pages or 1))
        return draw(self.feeder, size, self.seed, TRAINING, part, self.recipe), np.ones(size)

    def _label(self, rows: Rows, weights: NDArray[np.float64]) -> Page:
        size = len(weights)
        every = np.arange(size)
        if np.isfinite(rows["flow_limit"]).any():
            every = np.append(every, every[::_UNRATED_EVERY])
        rows = take(rows, every)
        rows["flow_limit"][size:] = np.inf
        examples = label_rows(self.feeder, rows, self.model, self.shed_price, self.mesh)
        infeasible = int((~examples.ok[:size]).sum())
        chance: Any = weights[every] * examples.ok
        examples = dataclasses.replace(examples, ok=chance > 0)
        chance = chance if chance.any() else chance + 1  # then every step is masked
        return Page(examples, chance / chance.sum(), size, infeasible)


def draw(
    feeder: Feeder, count: int, seed: int, stream: int, part: int = 0, recipe: Recipe = "demand"
) -> Rows:
    """Scenarios from one of the standard distributions."""
    if recipe != "demand":  # under jit, it could not refuse a feeder that the recipe does not suit
        sample_scenarios(feeder, 1, recipe=recipe)
    chunks = []
    for chunk in range(math.ceil(count / _CHUNK)):
        words: Any = np.random.SeedSequence([seed, stream, part, chunk]).generate_state(2)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        drawn = _sample(feeder, count=_CHUNK, seed=key, recipe=recipe)
        chunks.append(rows_of(drawn, feeder, VARIED_BY[recipe], dtype=None))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *chunks)


def rows_of(
    scenarios: Feeder,
    feeder: Feeder,
    named: Sequence[str] = (),
    dtype: Any = "f",
    model: Model = "linear",
) -> Rows:
    """Demand, ratings, the `named` fields, and any others that differ from `feeder`'s."""
    if other_label(scenarios.layout, feeder.layout, model):
        raise InputError(
            f"The scenarios are of another feeder ({scenarios.layout!r}) than this one "
            f"({feeder.layout!r}), or have other labels."
        )
    batch, rows = scenarios.batch_shape, {}
    for name in fields_of(model):
        value, wanted = getattr(scenarios, name), name in ALWAYS_INPUTS or name in named
        if wanted or not np.allclose(value, getattr(feeder, name), 1e-6, 0):
            core = core_shape(feeder.layout, name)
            with np.errstate(over="ignore"):
                every = np.broadcast_to(np.asarray(value, dtype), batch + core)
            rows[name] = every.reshape(math.prod(batch), *core)
    return rows


def take(rows: Rows, index: Any) -> Rows:
    return {name: values[index] for name, values in rows.items()}


def with_rows(feeder: Feeder, rows: Rows) -> Feeder:
    """`replace`, but the arrays stay in NumPy, where indexing them compiles nothing."""
    fields: dict[str, Any] = rows
    return dataclasses.replace(feeder, **fields)


def in_chunks(
    function: Callable[[Feeder], Result], feeder: Feeder, rows: Rows, chunk: int = _CHUNK
) -> Result:
    """Apply a function of a batch to any number of scenarios, and join its results in NumPy."""
    count = len(rows["p_demand"])
    scenarios = with_rows(feeder, rows)
    if count < chunk:
        scenarios = batches.take(scenarios, batches.padded(range(count), chunk))
    return jax.tree.map(lambda x: x[:count], batches.map_chunks(function, scenarios, chunk))


def label_rows(
    feeder: Feeder,
    rows: Rows,
    model: Model,
    shed_price: float | None,
    mesh: Mesh | None = None,
    chunk: int = _CHUNK,
) -> Examples:
    """`label`, for any number of scenarios, in NumPy."""

    def labels(scenarios: Feeder) -> dict[str, Any]:
        examples = label(scenarios, model=model, shed_price=shed_price, mesh=mesh)
        return {"target": examples.target, "ok": examples.ok, "slopes": examples.slopes}

    found = in_chunks(labels, feeder, rows, chunk)
    return Examples(scenarios=with_rows(feeder, rows), **found, shed_price=shed_price, model=model)


def _divide(count: int, seed: int) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Shuffle the scenarios into those for training, validation and testing."""
    if count < _FEWEST_SCENARIOS:
        raise InputError(
            f"Training needs at least {_FEWEST_SCENARIOS} scenarios, so that some can be held out, "
            f"but got {count}."
        )
    held = min(_MOST_HELD_OUT, int(_HELD_OUT_SHARE * count))
    order = np.random.default_rng(seed).permutation(count)
    return order[2 * held :], order[:held], order[held : 2 * held]
