"""The curves by which a smart inverter answers its own voltage, from IEEE 1547-2018."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.network.arrays import any_rank, is_concrete


@any_rank
def volt_var(
    voltage: ArrayLike,
    *,
    v1: ArrayLike = 0.92,
    v2: ArrayLike = 0.98,
    v3: ArrayLike = 1.02,
    v4: ArrayLike = 1.08,
    q1: ArrayLike = 0.44,
    q4: ArrayLike = -0.44,
) -> Array:
    """The Volt/VAR curve of IEEE 1547. The defaults are the standard's for category B.

    The arguments broadcast, so each inverter may have a curve of its own, and all can be
    differentiated. Under `jit`, a ramp whose ends are out of order gives NaN.

    Args:
        voltage: at each inverter, in pu.
        v1, v2, v3, v4: the output falls from `q1` at `v1` to zero at `v2`, stays there up to `v3`,
            and falls on to `q4` at `v4`.
        q1, q4: the output at low and at high voltages.

    Returns:
        The reactive output, as a share of the inverter's rated MVA.

    Examples:
        >>> print(volt_var(jnp.array([0.9, 0.95, 1.0, 1.05])).round(2))
        [ 0.44  0.22  0.   -0.22]
    """
    low, high = _ramp(voltage, v1, v2, "v1", "v2"), _ramp(voltage, v3, v4, "v3", "v4")
    if is_concrete((v2, v3)) and np.any(np.asarray(v2) > np.asarray(v3)):
        raise InputError(f"v2 must not lie above v3, but they are {v2} and {v3}.")
    return jnp.asarray(q1) * (1 - low) + jnp.asarray(q4) * high


@any_rank
def volt_watt(
    voltage: ArrayLike, *, v1: ArrayLike = 1.06, v2: ArrayLike = 1.1, p2: ArrayLike = 0.0
) -> Array:
    """The Volt/Watt curve of IEEE 1547, with its defaults for a plant that can go down to zero.

    The arguments behave as in `volt_var`.

    Args:
        voltage: at each inverter, in pu.
        v1, v2: the limit falls from 1 at `v1` to `p2` at `v2`.
        p2: the limit at high voltages. The standard takes the plant's least output, up to 0.2.

    Returns:
        The most real output, as a share of the inverter's rated MW.

    Examples:
        >>> print(volt_watt(jnp.array([1.0, 1.07, 1.2])).round(2))
        [1.   0.75 0.  ]
    """
    return 1 - (1 - jnp.asarray(p2)) * _ramp(voltage, v1, v2, "v1", "v2")


def _ramp(voltage: ArrayLike, start: ArrayLike, end: ArrayLike, *names: str) -> Array:
    """0 up to `start`, and 1 from `end` on."""
    if is_concrete((start, end)) and not np.all(np.asarray(start) < np.asarray(end)):
        raise InputError(f"{' must lie below '.join(names)}, but they are {start} and {end}.")
    voltage, start, end = map(jnp.asarray, (voltage, start, end))
    return jnp.clip((voltage - start) / jnp.where(end > start, end - start, jnp.nan), 0, 1)
