"""Batteries: a frozen pytree of numbers at static buses."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ldfjax.errors import InputError, listing
from ldfjax.network.arrays import (
    Values,
    align,
    any_rank,
    as_floats,
    beside,
    concatenate,
    is_concrete,
    namespace,
    to_device,
)
from ldfjax.network.feeder import Feeder
from ldfjax.network.layout import Label, Labels, as_labels
from ldfjax.network.physics import magnitude
from ldfjax.network.tree import Indices


class StorageField(NamedTuple):
    per_period: bool
    unit: str
    harmless: float  # a value that breaks no rule


STORAGE_FIELDS = {
    "power": StorageField(True, "MW", 0.0),
    "energy": StorageField(True, "MWh", 0.0),
    "floor": StorageField(True, "MWh", 0.0),
    "charge_power": StorageField(True, "MW", inf),
    "discharge_power": StorageField(True, "MW", inf),
    "efficiency": StorageField(True, "", 1.0),
    "discharge_efficiency": StorageField(True, "", 1.0),
    "wear_cost": StorageField(True, "per MWh", 0.0),
    "self_discharge": StorageField(True, "per h", 0.0),
    "s_max": StorageField(True, "MVA", inf),
    "initial": StorageField(False, "MWh", 0.0),
    "final": StorageField(False, "MWh", 0.0),
    "final_max": StorageField(False, "MWh", inf),
}
_OPTIONAL = ("discharge_efficiency", "s_max", "initial", "final")


class Step(NamedTuple):
    """What batteries do in one period, each `[*batch, battery]`.

    Attributes:
        p, q: the MW and MVAr that each gives to the grid. `p` is negative while it charges.
        stored: the MWh that it holds afterwards.
    """

    p: Array
    q: Array
    stored: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Storage:
    """Batteries for `schedule`. Make them with `build` or `ldfjax.read_storage`.

    Buses and labels are static, and every number is a leaf that can be differentiated. In a period,

        stored = (1 - self_discharge)**hours * stored before
                 + hours * (efficiency * charge - discharge / discharge_efficiency)

    As in a feeder over a horizon, the last batch axis is time: `[period, battery]` varies by
    period, and `[horizon, 1, battery]` by horizon. `initial`, `final` and `final_max` have no
    period axis.

    Attributes:
        bus, ids: each battery's bus and label.
        power, charge_power, discharge_power: MW, by period. `build` describes each field.
        energy, floor: MWh, by period.
        efficiency, discharge_efficiency, self_discharge: shares, by period.
        wear_cost: per MWh, by period.
        s_max: MVA, by period.
        initial, final, final_max: MWh.

    Examples:
        >>> Storage.build(bus=[27, 65], power=0.3, energy=[0.9, 1.2], efficiency=0.95)
        Storage(2 batteries)
    """

    bus: tuple[Label, ...] = dataclasses.field(metadata={"static": True})
    ids: tuple[Label, ...] = dataclasses.field(metadata={"static": True})

    power: Float[Array, "*#batch battery"]
    energy: Float[Array, "*#batch battery"]
    floor: Float[Array, "*#batch battery"]
    charge_power: Float[Array, "*#batch battery"]
    discharge_power: Float[Array, "*#batch battery"]
    efficiency: Float[Array, "*#batch battery"]
    discharge_efficiency: Float[Array, "*#batch battery"] | None
    wear_cost: Float[Array, "*#batch battery"]
    self_discharge: Float[Array, "*#batch battery"]
    s_max: Float[Array, "*#batch battery"] | None

    initial: Float[Array, "*#horizon battery"] | None
    final: Float[Array, "*#horizon battery"] | None
    final_max: Float[Array, "*#horizon battery"]

    @classmethod
    def build(
        cls,
        *,
        bus: Labels,
        power: Values,
        energy: Values,
        efficiency: Values = 1.0,
        wear_cost: Values = 0.0,
        initial: Values = None,
        final: Values = None,
        final_max: Values = inf,
        floor: Values = 0.0,
        charge_power: Values = inf,
        discharge_power: Values = inf,
        discharge_efficiency: Values = None,
        self_discharge: Values = 0.0,
        s_max: Values = None,
        ids: Labels = None,
    ) -> "Storage":
        """Make batteries, and check their numbers. A scalar stands for all of them.

        Args:
            bus: `[battery]`, each one's bus.
            power: `[*horizon, period, battery]`, the most to charge or discharge, MW at the grid.
            energy: `[*horizon, period, battery]`, the most to hold at the period's end, in MWh.
            efficiency: `[*horizon, period, battery]`, the share that is kept each way.
            wear_cost: `[*horizon, period, battery]`, the cost per MWh discharged.
            initial: `[*horizon, battery]`, MWh at the start. By default, half of the first
                period's `energy`.
            final: `[*horizon, battery]`, the least MWh to end with. By default `initial`; 0 leaves
                the end free.
            final_max: `[*horizon, battery]`, the most MWh to end with. `final` fixes the end.
            floor: `[*horizon, period, battery]`, the least MWh to hold at the period's end.
            charge_power: `[*horizon, period, battery]`, a further limit on charging, in MW.
            discharge_power: `[*horizon, period, battery]`, a further limit on discharging, in MW.
            discharge_efficiency: `[*horizon, period, battery]`, if it differs from `efficiency`.
            self_discharge: `[*horizon, period, battery]`, the share of the energy lost per hour.
            s_max: `[*horizon, period, battery]`, the inverter's limit on √(p² + q²), in MVA. With
                it a battery also gives or takes reactive power. `inf` stands for none.
            ids: `[battery]`, labels. By default 1, 2, 3...

        Returns:
            The batteries.

        Raises:
            InputError: naming the first battery with a number that cannot be right.
        """
        given = {name: beside(x, bus) for name, x in locals().items() if name in STORAGE_FIELDS}
        bus = as_labels("bus", bus)
        ids = as_labels("ids", range(1, len(bus) + 1) if ids is None else ids)
        if len(ids) != len(bus):
            raise InputError(f"ids has {len(ids)} entries, but bus has {len(bus)}.")
        if repeated := [label for label in dict.fromkeys(ids) if ids.count(label) > 1]:
            raise InputError(f"Each battery needs its own label. Repeated: {listing(repeated)}.")
        dtype = jnp.result_type(
            *(_as_field(ids, name, given[name]) for name in ("power", "energy"))
        )
        numbers = {name: _as_field(ids, name, value, dtype) for name, value in given.items()}
        return cls(bus=bus, ids=ids, **numbers).validate()

    def replace(self, **fields: Any) -> "Storage":
        """Return a copy with some fields changed. It works on tracers, and broadcasts scalars.

        Shapes are checked but values are not: `validate` names a number that cannot be right.

        Args:
            **fields: any arguments of `build`. Changing `bus` or `ids` builds and checks anew.

        Returns:
            The new batteries.
        """
        if fields.keys() - STORAGE_FIELDS.keys():
            return Storage.build(**{"bus": self.bus, "ids": self.ids} | self.numbers() | fields)
        changed = {
            name: _as_field(self.ids, name, x, self.power.dtype) for name, x in fields.items()
        }
        storage = dataclasses.replace(self, **changed)
        _ = storage.batch_shape  # raises if the batch axes clash
        return storage

    def join(self, other: "Storage") -> "Storage":
        """Add more batteries.

        Args:
            other: their fields must broadcast with these. A number that is taken as a label here
                gives way to the next free one.

        Returns:
            These batteries and then those, with every default written out.
        """
        free = (n for n in itertools.count(1) if n not in self.ids + other.ids)
        ids = [next(free) if isinstance(n, int) and n in self.ids else n for n in other.ids]
        joined = {}
        for name in STORAGE_FIELDS:
            parts = [getattr(storage.resolved(), name) for storage in (self, other)]
            if all(part is None for part in parts):
                continue
            if name == "s_max":
                none = [np.full(len(each.ids), inf, each.power.dtype) for each in (self, other)]
                parts = [x if part is None else part for part, x in zip(parts, none, strict=True)]
            try:
                joined[name] = concatenate(parts)
            except ValueError:
                raise InputError(f"The periods of {self} and of {other} do not agree.") from None
        return Storage.build(bus=self.bus + other.bus, ids=[*self.ids, *ids], **joined)

    @any_rank
    def step(
        self,
        stored: Values,
        p: Values,
        q: Values = 0.0,
        *,
        hours: ArrayLike = 1.0,
        period: ArrayLike | None = None,
    ) -> Step:
        """Carry out as much of a policy's wish as the batteries can, for one period.

        The power and the room in store cut the wish, and a battery under its `floor` charges. Real
        power comes first, and reactive power gets what it leaves of `s_max`. `final` and
        `final_max` do not apply. It works under `jit`, `grad` and `scan`.

        Args:
            stored: `[*batch, battery]`, the MWh before the period.
            p: `[*batch, battery]`, the MW to give to the grid, or to take if negative.
            q: `[*batch, battery]`, the MVAr to give.
            hours: the length of the period.
            period: its position, for batteries whose fields vary by period.

        Returns:
            The `p` and `q` that are carried out, and what is `stored` afterwards.

        Raises:
            InputError: if a field varies by period, and `period` is missing or out of range.

        Examples:
            >>> battery = Storage.build(bus=2, power=0.5, energy=1.0, efficiency=0.8)
            >>> p, _, stored = battery.step(0.8, p=-2.0)
            >>> print(f"{p[0]:.2f} MW, {stored[0]:.2f} MWh")
            -0.25 MW, 1.00 MWh
        """
        now, hours = self._during(period), jnp.asarray(hours)[..., None]
        stored, p, q = (
            _as_field(self.ids, name, value, self.power.dtype)
            for name, value in {"stored": stored, "p": p, "q": q}.items()
        )
        kept = stored * (1 - now["self_discharge"]) ** hours
        gained, spent = hours * now["efficiency"], hours / now["discharge_efficiency"]

        def to_reach(level: Array) -> Array:
            return (kept - level) / jnp.where(kept > level, spent, gained)

        s_max = now.get("s_max", inf)
        most = jnp.minimum(now["power"], s_max)
        p = jnp.clip(p, to_reach(now["energy"]), to_reach(now["floor"]))
        p = jnp.clip(
            p, -jnp.minimum(most, now["charge_power"]), jnp.minimum(most, now["discharge_power"])
        )
        rating = jnp.where(jnp.isinf(s_max), 0, s_max)
        room = magnitude(jnp.maximum(rating**2 - p**2, 0))
        return Step(p, jnp.clip(q, -room, room), kept - p * jnp.where(p > 0, spent, gained))

    def _during(self, period: Any) -> dict[str, Array]:
        """The fields that hold in one period."""
        periods = self.batch_shape[-1] if self.batch_shape else 1
        if periods > 1 and (period is None or (is_concrete(period) and not 0 <= period < periods)):
            raise InputError(
                f"These batteries vary over {periods} periods, so period must be from 0 to "
                f"{periods - 1}, not {period}."
            )
        return {
            name: _in_period(jnp.asarray(x), period if x.ndim > 1 and x.shape[-2] > 1 else 0)
            for name, x in self.resolved().numbers().items()
            if STORAGE_FIELDS[name].per_period
        }

    def numbers(self) -> dict[str, Array]:
        """Collect the numeric fields.

        Returns:
            Each array, by the name of its field, without those that are None.
        """
        return {name: x for name in STORAGE_FIELDS if (x := getattr(self, name)) is not None}

    def resolved(self) -> "Storage":
        """Write out the defaults that follow other fields. It works on tracers.

        Returns:
            Batteries in which only `s_max` may be None.
        """
        initial = self.initial
        if initial is None:
            initial = to_device(_in_period(namespace(self.energy).asarray(self.energy), 0) / 2)
        out = self.efficiency if self.discharge_efficiency is None else self.discharge_efficiency
        final = initial if self.final is None else self.final
        return dataclasses.replace(self, discharge_efficiency=out, initial=initial, final=final)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """`(*horizon, period)`, which all fields broadcast to: `()` if nothing varies."""
        shapes = {name: np.shape(value)[:-1] for name, value in self.numbers().items()}
        shapes = {
            name: shape if STORAGE_FIELDS[name].per_period else (*shape, 1)
            for name, shape in shapes.items()
            if shape
        }
        try:
            return np.broadcast_shapes(*shapes.values())
        except ValueError:
            found = listing(f"{name} has {shape}" for name, shape in shapes.items())
            raise InputError(f"The horizons and periods do not broadcast: {found}.") from None

    def bus_indices(self, feeder: Feeder) -> Indices:
        """Find the batteries in a feeder.

        Args:
            feeder: the one that they are connected to.

        Returns:
            `[battery]`, the position of each one's bus.

        Raises:
            InputError: for an unknown bus, or a battery that is a generator of the feeder too.
        """
        index = feeder.layout.bus_index
        generators = set(zip(feeder.gen_ids, feeder.gen_bus, strict=True))
        for label, bus in zip(self.ids, self.bus, strict=True):
            if bus not in index:
                raise InputError(
                    f"Battery {label} is at bus {bus!r}, which is not among the feeder's buses: "
                    f"{listing(map(repr, feeder.bus_ids))}."
                )
            if isinstance(label, str) and (label, bus) in generators:
                raise InputError(
                    f"{label} is both a generator of the feeder and a battery, so it would count "
                    "twice. Load the feeder with storage=False, or relabel one."
                )
        return np.array([index[bus] for bus in self.bus], np.int32)

    def validate(self) -> "Storage":
        """Raise `InputError` naming the first number that cannot be right, if there is one.

        Returns:
            The batteries themselves.
        """
        _ = self.batch_shape
        known = {
            name: np.asarray(x) for name, x in self.resolved().numbers().items() if is_concrete(x)
        }
        for name, value in known.items():
            for wrong, reason in storage_faults(name, value):
                self._refuse(wrong, reason, {name: value})
        for name, limit, high in _limits(known):
            note = " (by default it ends as it starts)" * (name == "final" and self.final is None)
            reason = f"{name} cannot exceed {limit}{note}"
            self._refuse(known[name] > high, reason, {name: known[name], limit: high})
        return self

    def __repr__(self) -> str:
        try:
            batch = self.batch_shape
        except InputError:  # JAX also builds pytrees whose leaves are axes or Jacobians
            batch = ()
        noun = "battery" if len(self.ids) == 1 else "batteries"
        return f"Storage({len(self.ids)} {noun}{f', batch {batch}' if batch else ''})"

    def _refuse(self, wrong: Any, reason: str, values: dict[str, Any]) -> None:
        if not wrong.any():
            return
        *where, battery = at = tuple(np.argwhere(wrong)[0])
        found = " and ".join(
            f"{name} = {np.broadcast_to(x, wrong.shape)[at]:g} {STORAGE_FIELDS[name].unit}".strip()
            for name, x in values.items()
        )
        if where and STORAGE_FIELDS[next(iter(values))].per_period:
            found += f" in period {where.pop()}"
        if where:
            found += f" in horizon {', '.join(map(str, where))}"
        owner = f"Battery {self.ids[battery]} at bus {self.bus[battery]}"
        raise InputError(f"{owner} has {found}, but {reason}.")


def storage_faults(name: str, value: Any) -> Iterator[tuple[Any, str]]:
    """For each rule on a field, where a NumPy or JAX array breaks it, and the reason."""
    yield value != value, "it must be a number"
    if name.endswith("efficiency"):
        yield (value <= 0) | (value > 1), "it is a share: above 0 and at most 1"
    if name == "self_discharge":
        yield value >= 1, "it is a share: below 1"
    yield value < 0, "it cannot be negative"
    if STORAGE_FIELDS[name].harmless != inf:
        yield value == inf, "it must be finite"


def _limits(known: dict[str, Any]) -> Iterator[tuple[str, str, Any]]:
    """Each field that another limits, that other, and its value."""
    limits = [("final", "final_max", known.get("final_max"))]
    if (energy := known.get("energy")) is not None:
        most = energy.max(axis=-2, initial=0) if energy.ndim > 1 else energy
        last = _in_period(energy, -1)
        limits += [
            ("floor", "energy", energy),
            ("initial", "energy", most),
            ("final", "energy", last),
        ]
    return (limit for limit in limits if limit[0] in known and limit[2] is not None)


def _in_period(field: Any, period: int) -> Any:
    if field.ndim > 1 and not field.shape[-2]:
        raise InputError("The storage has no periods. A horizon needs at least one.")
    return field[..., period, :] if field.ndim > 1 else field


def _as_field(ids: tuple[Label, ...], name: str, value: Values, dtype: Any = float) -> Any:
    if value is None and name in _OPTIONAL:
        return None
    return as_floats(
        name, align(name, value, ids, "battery", ids.index), len(ids), "battery", dtype
    )


jax.export.register_pytree_node_serialization(
    Storage,
    serialized_name="ldfjax.Storage",
    serialize_auxdata=lambda static: json.dumps(static).encode(),
    deserialize_auxdata=lambda text: tuple(map(tuple, json.loads(text))),
)
