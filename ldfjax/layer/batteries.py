"""Batteries as the solver's offers and balances. Arrays are `[*horizon, period, battery]`."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer import answers, units
from ldfjax.layer.rows import Rows
from ldfjax.layer.screening import mend
from ldfjax.network import Storage
from ldfjax.network.storage import STORAGE_FIELDS, storage_faults
from ldfjax.solver.problem import Offer, StorageBalance, WarmStart
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Direction

_IDLE = 1e-4  # of a battery's own size: less than this each way is not simultaneous
_AMPLE = 100.0  # times the power that fills a battery in one period
# These are shares of the horizon's scale of power.
_SMOOTHED_IN_FULL = 0.1  # a smaller battery is smoothed less, in proportion
_FIRST_UNIT = 1e-6  # the size at which a battery of no size is differentiated


class Limits(NamedTuple):
    """In MW and MWh. The charge is negative, as the solver has it."""

    low: Battery
    high: Battery


def batch_shape(numbers: dict[str, Array]) -> tuple[int, ...]:
    given: dict[str, Any] = dict.fromkeys(STORAGE_FIELDS) | numbers
    return Storage(bus=(), ids=(), **given).batch_shape


def screen(numbers: dict[str, Array], batch: tuple[int, ...]) -> tuple[Storage, Array]:
    """The batteries in float64, with harmless numbers for impossible ones, and what is valid."""
    clean: dict[str, Any] = dict.fromkeys(STORAGE_FIELDS)
    valid = jnp.ones(batch, bool)
    for name, value in numbers.items():
        per_period, _, harmless = STORAGE_FIELDS[name]
        clean[name], wrong = mend(value, partial(storage_faults, name), harmless)
        valid &= ~(wrong if per_period else wrong[..., None, :]).any(axis=-1)
        if per_period:
            clean[name] = jnp.broadcast_to(clean[name], (*batch, value.shape[-1]))
    return Storage(bus=(), ids=(), **clean), valid


def usable_power(storage: Storage, hours: Array) -> Array:
    return jnp.minimum(storage.power, storage.energy / hours)


def smoothing_share(storage: Storage, power: Array, hours: Array) -> Array:
    """How much of the smoothing each battery's limits get. `power` is the feeder's scale.

    With all of it, a small battery would stay midway between its limits, and lose money.
    """
    most, energy = (
        size.mean(axis=-2, keepdims=True) / power + _FIRST_UNIT
        for size in (storage.power, storage.energy / hours)
    )
    return jnp.tanh(most * energy / (most + energy) / _SMOOTHED_IN_FULL)


def with_useful_power(storage: Any, power: Array, hours: Array, is_exact: Array) -> Storage:
    """With smoothing, a battery has no power far beyond what would fill it in a period.

    It could only burn energy with that, and the iterates would swing from all of it to none.
    """
    energy = jnp.maximum(storage.energy.max(axis=-2, keepdims=True), storage.initial[..., None, :])
    most = _AMPLE * (energy / hours + _FIRST_UNIT * power)
    is_idle = ~is_exact & (storage.power > most)
    return dataclasses.replace(storage, power=jnp.where(is_idle, most, storage.power))


def with_first_unit(storage: Storage, power: Array, hour: Array) -> Storage:
    """Fill in the defaults, after giving a size that is zero and differentiated its first unit.

    At zero size the energy prices are not unique, and the solver's would overstate that unit.
    """
    sizes = {"power": _FIRST_UNIT * power, "energy": _FIRST_UNIT * power * hour}
    if storage.s_max is not None:
        sizes["s_max"] = _FIRST_UNIT * power
    sized: Any = {name: _nudged(getattr(storage, name), unit) for name, unit in sizes.items()}
    return dataclasses.replace(storage, **sized).resolved()


@jax.custom_jvp
def _nudged(size: Array, unit: Array) -> Array:
    return size


@_nudged.defjvp
def _nudged_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    size, unit = primals
    is_zero = jnp.all(size == 0, axis=-2, keepdims=True)
    return size + jnp.where(is_zero, jnp.broadcast_to(unit, is_zero.shape), 0.0), tangents[0]


def limits(storage: Any) -> Limits:
    """Where two limits are equal, the derivative goes to the more particular one."""

    def lesser(general: Array, particular: Array, applies: Any = True) -> Array:
        return jnp.where(applies & (particular <= general), particular, general)

    zero, periods = jnp.zeros_like(storage.power), storage.power.shape[-2]
    last = (jnp.arange(periods) == periods - 1)[:, None]
    floor = -lesser(-storage.floor, -storage.final[..., None, :], last)
    ceiling = lesser(storage.energy, storage.final_max[..., None, :], last)
    return Limits(
        Battery(-lesser(storage.power, storage.charge_power), zero, floor),
        Battery(zero, lesser(storage.power, storage.discharge_power), ceiling),
    )


def to_offers(
    storage: Storage,
    rows: Rows,
    unit: units.Scales,
    hour: Array,
    span: Array,
    share: Array,
    rounding: float,
) -> Offer:
    """The charges, then the discharges, then the stored energies. `hour` is the unit of time."""
    low, high = (jnp.concatenate(side, axis=-1) for side in limits(storage))
    zero, power = jnp.zeros_like(storage.power), unit.power + 0 * storage.power[..., :1, :]
    per_unit = 1 / jnp.concatenate([power, power, power * hour], axis=-1)
    cost = jnp.concatenate([zero, storage.wear_cost / unit.price, zero], axis=-1)
    return Offer(
        -units.loosened(rows, -low, per_unit, rounding),
        units.loosened(rows, high, per_unit, rounding),
        cost,
        jnp.zeros_like(cost),
        jnp.maximum(span, jax.lax.stop_gradient(high - low) * per_unit),
        jnp.tile(share, 3),
        Direction(jnp.concatenate([zero + 1, zero + 1, zero], axis=-1), jnp.zeros_like(cost)),
    )


def to_balances(storage: Any, hours: Array, power: Array, hour: Array) -> StorageBalance:
    is_first = (jnp.arange(hours.shape[-2]) == 0)[:, None]
    retention = jnp.exp(hours * jnp.log1p(-storage.self_discharge))
    return StorageBalance(
        retention=jnp.where(is_first, 0.0, retention),
        charging=hours / hour * storage.efficiency,
        discharging=hours / hour / storage.discharge_efficiency,
        initial=jnp.where(
            is_first, retention * storage.initial[..., None, :] / (power * hour), 0.0
        ),
    )


def join_start(
    warm: WarmStart, start: dict[str, Array], unit: units.Scales, hour: Array
) -> WarmStart:
    """Add the batteries of an earlier schedule to the warm start for its grid."""
    output = warm.output
    for part in (-start["charge"], start["discharge"], start["stored"] / hour):
        output = units.join(output, part / unit.power)
    return warm._replace(output=output, energy_price=start["energy_price"] / unit.price)


def from_outputs(
    storage: Storage, output: Array, power: Array, hour: Array, is_exact: Array
) -> dict[str, Array]:
    scaled = zip(jnp.split(output, 3, axis=-1), (power, power, power * hour), strict=True)
    found = [part * unit for part, unit in scaled]
    charge, discharge, stored = map(answers.clip, found, *limits(storage))
    both = jax.lax.stop_gradient(jnp.minimum(-charge, discharge))
    # In an exact answer that is only what the barrier leaves, or the battery has no losses.
    netted = jnp.where(is_exact, both, 0.0)
    return {
        "charge": 0.0 - (charge + netted),
        "discharge": discharge - netted,
        "q_battery": jnp.zeros_like(stored),
        "stored": stored,
        "simultaneous": both - netted > _IDLE * usable_power(storage, hour),
    }
