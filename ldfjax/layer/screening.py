"""The edges of a traced program: impossible numbers on the way in, and failures on the way out."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer.options import Options
from ldfjax.layer.rows import Rows, is_held
from ldfjax.network import Feeder, shedding
from ldfjax.network.fields import FIELDS, PENALTIES
from ldfjax.network.validation import LIMIT_PAIRS, crossed, faults
from ldfjax.solver.status import Status


class Screened(NamedTuple):
    feeder: Feeder  # in float64, without its layout, and with an axis for the substations
    valid: Array  # for each scenario
    dtype: Any  # of the results
    rounding: float  # of the generators' limits, as a share


def screen(numbers: dict[str, Array], rows: Rows, options: Options) -> Screened:
    """Put harmless numbers in place of impossible ones, and tell which scenarios had none.

    A NaN left in would reach the gradient of every field that the batch shares.
    """
    dtype = jnp.result_type(*(value.dtype for value in numbers.values()))
    limits = [numbers[name] for name in ("p_min", "p_max", "q_min", "q_max")]
    if options.one_substation:
        numbers = numbers | {"v_slack": numbers["v_slack"][..., None]}
    clean: dict[str, Any] = {"layout": None}
    valid = jnp.ones((), bool)
    for name, value in numbers.items():
        clean[name], wrong = mend(value, lambda x: faults(name, x), FIELDS[name].default or 0.0)  # noqa: B023
        valid &= ~(wrong if FIELDS[name].per == "feeder" else wrong.any(axis=-1))
    for kind, name in PENALTIES.items():
        if kind not in options.soft_limits:  # a traced penalty has missed `with_soft_limits`
            valid &= jnp.isinf(clean[name]).all(axis=-1)
    is_fixed = is_held(rows)[rows.bus_row]
    for lower, upper in LIMIT_PAIRS.items():
        valid &= ~crossed(is_fixed, lower, clean[lower], clean[upper]).any(axis=-1)
    if options.has_shedding and options.has_voltage_dependent_demand:
        valid &= ~shedding.follows_voltage(clean, rows.is_shedding > 0, rows.gen_bus).any(axis=-1)
    if options.has_shedding:
        clean |= shedding.offers(clean, rows.is_shedding > 0, rows.gen_bus)
    return Screened(Feeder(**clean), valid, dtype, rounding_of(limits))


def mend(
    value: Array, rules: Callable[[Array], Iterable[tuple[Array, str]]], harmless: float
) -> tuple[Array, Array]:
    """A field in float64 without its faults, and where they were."""
    value, wrong = value.astype(float), jnp.zeros((), bool)
    for fault, _ in rules(value):
        wrong |= fault
    return jnp.where(wrong, harmless, value), wrong


def rounding_of(arrays: Iterable[Array]) -> float:
    """How much of a number may have been lost in float32. Narrower types get no more room."""
    return 0.0 if all(array.dtype == jnp.float64 for array in arrays) else 2.0**-24


def flatten(record: Any, batch: tuple[int, ...]) -> Any:
    """Give every array the shape `[scenario, row]`."""

    def flat(array: Array) -> Array:
        rows = array.shape[-1]
        return jnp.broadcast_to(array, (*batch, rows)).reshape(math.prod(batch), rows)

    return jax.tree.map(flat, record)


def unflatten(record: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda array: array.reshape(batch + array.shape[1:]), record)


def with_status(
    fields: dict[str, Array], status: Array, valid: Array, dtype: Any
) -> dict[str, Any]:
    """The fields of a result: NaN or false in each scenario that failed."""
    status = jnp.where(valid, status.astype("int32"), int(Status.INVALID))
    ok = status == int(Status.OK)

    def masked(array: Array) -> Array:
        keep = jnp.expand_dims(ok, range(ok.ndim, array.ndim))
        if array.dtype == bool:
            return keep & array
        return jnp.where(keep, array, jnp.nan).astype(dtype)

    return {name: masked(array) for name, array in fields.items()} | {"status": status, "ok": ok}
