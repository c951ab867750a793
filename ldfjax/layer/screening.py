"""The edges of a traced program: impossible numbers on the way in, and failures on the way out."""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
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
    found = []  # where a rule is broken, along a last axis
    for name, value in numbers.items():
        clean[name], wrong = mend(value, lambda x: faults(name, x), FIELDS[name].default or 0.0)  # noqa: B023
        found.append(wrong[..., None] if FIELDS[name].per == "feeder" else wrong)
    for kind, name in PENALTIES.items():
        if kind not in options.soft_limits:  # a traced penalty has missed `with_soft_limits`
            found.append(~jnp.isinf(clean[name]))
    is_fixed = is_held(rows)[rows.bus_row]
    found += [crossed(is_fixed, low, clean[low], clean[high]) for low, high in LIMIT_PAIRS.items()]
    if options.has_shedding and options.has_voltage_dependent_demand:
        found.append(shedding.follows_voltage(clean, rows.is_shedding > 0, rows.gen_bus))
    if options.has_shedding:
        clean |= shedding.offers(clean, rows.is_shedding > 0, rows.gen_bus)
    return Screened(Feeder(**clean), _none_of(found), dtype, rounding_of(limits))


def _none_of(flags: list[Array]) -> Array:
    """For each scenario. Flags of one shape are joined first, since one solve feels each search."""
    joined: dict[tuple[int, ...], Any] = {}
    for flag in flags:
        joined[flag.shape] = flag | joined.get(flag.shape, False)
    return ~reduce(operator.or_, (flag.any(axis=-1) for flag in joined.values()))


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
