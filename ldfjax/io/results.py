"""Results as labelled tables, CSV and JSON."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def jsonable(value: Any) -> Any:
    """Turn arrays into lists, and NaN and infinities, which JSON lacks, into None."""
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if hasattr(value, "dtype"):
        array = np.asarray(value)
        if array.dtype.kind == "f" and not np.isfinite(array).all():
            array = np.where(np.isfinite(array), array, np.array(None))
        return array.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def binding_lines(feeder: Any, solution: Any) -> Any:
    """Per branch, whether its rating has a price that is more than rounding."""
    scale = np.abs(np.asarray(solution.price_p)).max(axis=-1, keepdims=True)
    return np.asarray(solution.flow_price) > 1e-5 * scale
