"""Each scenario's last solution, from which its next solve starts."""

import math
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

_MOST_BYTES = 256 << 20


class Starts:
    """It keeps as many scenarios as fit, in float32. The others start cold."""

    def __init__(self, scenarios: int) -> None:
        self._scenarios = scenarios
        self._kept: Any = None  # a result with a row for each, and a last row of NaN

    def solve(self, function: Any, *args: Any, index: NDArray[np.intp], afresh: bool) -> Any:
        """Call `function(*args, start)`, which gives what to return and the result to keep.

        `afresh` starts cold, so that two solves of one problem agree to the last digit.
        """
        if self._kept is None:
            like = jax.eval_shape(function, *args, None)[1]
            each = 4 * sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(like))
            rows = min(self._scenarios, _MOST_BYTES // each) + 1
            self._kept = jax.tree.map(lambda x: np.full((rows, *x.shape[1:]), np.nan, "f"), like)
        spare = len(self._kept.ok) - 1
        rows_read = np.where(afresh, spare, np.minimum(index, spare))
        start = jax.tree.map(lambda kept: kept[rows_read], self._kept)
        wanted, result = function(*args, start)
        for kept, new in zip(jax.tree.leaves(self._kept), jax.tree.leaves(result), strict=True):
            kept[index[index < spare]] = np.asarray(new)[index < spare]
        return wanted
