"""A dispatch that the user gives, and the generators that balance it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer.screening import Screened, mend
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.arrays import Values


def as_outputs(feeder: Feeder | ThreePhaseFeeder, name: str, outputs: Values) -> Array:
    """Convert one number per generator as a field would be: by label, and with scalars spread."""
    try:
        return feeder.replace(p_max=outputs).p_max
    except InputError as error:
        raise InputError(str(error).replace("p_max", name)) from None


def is_balancing(feeder: Feeder) -> Any:
    """For each generator, whether it is the first at a substation."""
    return np.isin(np.arange(len(feeder.gen_ids)), feeder.tree.balancing_generators)


def screen_outputs(given: Screened, balancing: Array, outputs: Array) -> tuple[Screened, Array]:
    """Outputs in float64, with zero for a balancing generator and in place of a fault."""
    clean, wrong = mend(jnp.where(balancing, 0, outputs), lambda x: [(~jnp.isfinite(x), "")], 0.0)
    dtype = jnp.result_type(given.dtype, outputs.dtype)
    return given._replace(valid=given.valid & ~wrong.any(axis=-1), dtype=dtype), clean
