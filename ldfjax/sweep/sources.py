"""Where the scenarios of a sweep come from. Each depends on its number alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io.saved import fingerprint
from ldfjax.io.scenarios import Scenarios
from ldfjax.network import sample_scenarios
from ldfjax.network.batches import AnyFeeder, Kind, batched_fields, take
from ldfjax.network.sampling import Recipe

Draw = Callable[[Any, PRNGKeyArray], Any]  # from a feeder to one of its kind
Numbers = NDArray[np.integer[Any]]


def default_draw(feeder: Kind, key: PRNGKeyArray, recipe: Recipe = "demand") -> Any:
    return sample_scenarios(feeder, 1, seed=key, recipe=recipe).select(0)


class Drawn:
    """Scenario `i` is `draw(feeder, fold_in(key(seed), i))`."""

    def __init__(self, feeder: Any, count: int, seed: int, draw: Draw) -> None:
        self.feeder, self.count, self.seed = feeder, count, seed
        structure: object = jax.tree.structure(feeder)

        def changes(number: Array) -> dict[str, Array]:
            drawn = draw(feeder, jax.random.fold_in(jax.random.key(seed), number))
            if structure != jax.tree.structure(drawn) or drawn.batch_shape:
                raise InputError("draw must return one scenario: feeder.replace(...), unbatched.")
            return {
                name: value.astype(getattr(feeder, name).dtype)
                for name, value in drawn.numbers().items()
                if value is not getattr(feeder, name)
            }

        self._changes = jax.jit(jax.vmap(changes))
        self.inputs = list(jax.eval_shape(changes, np.uint32(0)))
        if not self.inputs:
            raise InputError("draw returns the feeder unchanged, so there is nothing to sweep.")

    def take(self, numbers: Numbers) -> dict[str, Any]:
        return self._changes(numbers.astype(np.uint32))

    def notes(self, numbers: Numbers) -> dict[str, NDArray[Any]]:
        return {}

    def digest(self) -> str:
        return fingerprint(self.feeder)


class Given:
    """The scenarios of a batched feeder in row-major order, with any labels and weights."""

    seed = None

    def __init__(self, scenarios: AnyFeeder, table: Scenarios | None) -> None:
        self._scenarios, self._table = scenarios, table
        self.count = int(np.prod(scenarios.batch_shape))
        if not self.count:
            raise InputError("The batch is empty, so there is nothing to sweep.")
        self.inputs = batched_fields(scenarios)
        self.feeder = _first_valid(scenarios)
        self._notes = {}
        if table is not None:
            self._notes = {"label": np.array(table.labels, object), "weight": table.weights}

    def take(self, numbers: Numbers) -> dict[str, Any]:
        taken = take(self._scenarios, numbers)
        return {name: getattr(taken, name) for name in self.inputs}

    def notes(self, numbers: Numbers) -> dict[str, NDArray[Any]]:
        return {name: values[numbers] for name, values in self._notes.items()}

    def digest(self) -> str:
        table = self._table
        return fingerprint(self._scenarios, table and (table.labels, table.weights.tolist()))


Source = Drawn | Given


def _first_valid(scenarios: AnyFeeder) -> Any:
    """A scenario to stand for the rest. One with a NaN could not be built again."""
    for at in np.ndindex(scenarios.batch_shape):
        try:
            return scenarios.select(at).validate()
        except InputError as error:
            reason = error
    raise InputError(f"Every scenario has an impossible number. {reason}")
