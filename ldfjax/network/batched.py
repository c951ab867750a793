"""What both kinds of feeder do with their batch axes."""

import dataclasses
from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError, listing


class Batched:
    """A dataclass whose `numbers` may each have leading batch axes."""

    def _core_shape(self, name: str) -> tuple[int, ...]:
        """The shape of a field in one scenario."""
        raise NotImplementedError

    def numbers(self) -> dict[str, Array]:
        raise NotImplementedError

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that all fields broadcast to: `()` for one scenario."""
        batches = self._batches()
        try:
            return np.broadcast_shapes(*set(batches.values()))
        except ValueError:
            batched = listing(f"{name} has {shape}" for name, shape in batches.items())
            raise InputError(f"The batch axes do not broadcast: {batched}.") from None

    def broadcast(self) -> Self:
        """Return a copy in which every field has all the batch axes, as `vmap` and `scan` need.

        Returns:
            The new feeder.
        """
        return self._with(self._whole(self.numbers()))

    def select(self, index: Any) -> Self:
        """Index the batch axes. Fields that all scenarios share stay unbatched.

        Args:
            index: anything that indexes an array of the batch's shape.

        Returns:
            The chosen scenarios.
        """
        if not (whole := self._whole(self._batches())):
            raise InputError("This feeder is a single scenario, so there is nothing to select.")
        return self._with({name: array[index] for name, array in whole.items()})

    def _batches(self) -> dict[str, tuple[int, ...]]:
        """The batch axes of each field that has any."""
        shapes = {name: np.shape(value) for name, value in self.numbers().items()}
        ranks = {name: len(shape) - len(self._core_shape(name)) for name, shape in shapes.items()}
        return {name: shapes[name][:rank] for name, rank in ranks.items() if rank > 0}

    def _whole(self, names: Iterable[str]) -> dict[str, Array]:
        batch = self.batch_shape
        return {x: jnp.broadcast_to(getattr(self, x), batch + self._core_shape(x)) for x in names}

    def _with(self: Any, arrays: dict[str, Array]) -> Any:
        return dataclasses.replace(self, **arrays)

    def _described(self, static: object) -> str:
        try:
            batch = self.batch_shape
        except InputError:  # JAX also builds feeders whose leaves are axes or Jacobians
            batch = ()
        return f"{type(self).__name__}({static!r}{f', batch {batch}' if batch else ''})"
