"""The feeder: a frozen pytree of numbers on a static tree."""

import dataclasses
import difflib
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ldfjax.errors import InputError, listing
from ldfjax.network import editing
from ldfjax.network.fields import FIELDS, as_field, core_shape
from ldfjax.network.labels import edit as edit_by_label
from ldfjax.network.layout import Label, Layout
from ldfjax.network.tree import Tree
from ldfjax.network.validation import check_values

_LABELS = tuple(field.name for field in dataclasses.fields(Layout))
_REQUIRED = (
    *("bus_ids", "branch_from", "branch_to", "gen_bus", "slack_bus"),
    *(name for name, field in FIELDS.items() if field.default is None),
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Feeder:
    """A radial feeder with its demand, limits and offers. Make one with `build` or `ldfjax.load`.

    Labels and the tree are static. Every number is a leaf that can be differentiated and can carry
    leading batch axes, which broadcast against each other. Units are MW, MVAr, MVA, currency per
    MWh and voltage magnitude in pu; `r` and `x` are in pu on `base_mva`.

    >>> feeder = Feeder.build(
    ...     bus_ids=[1, 2], slack_bus=1, p_demand=[0.0, 2.0],
    ...     branch_from=[1], branch_to=[2], r=0.01, x=0.01,
    ...     gen_bus=[1], gen_cost=50.0,
    ... )
    >>> feeder.replace(p_demand=[[0.0, 1.0], [0.0, 3.0]])
    Feeder(2 buses, 1 branches, 1 generators, batch (2,))
    """

    layout: Layout = dataclasses.field(metadata={"static": True})

    p_demand: Float[Array, "*#batch bus"]
    q_demand: Float[Array, "*#batch bus"]
    v_min: Float[Array, "*#batch bus"]
    v_max: Float[Array, "*#batch bus"]

    r: Float[Array, "*#batch branch"]
    x: Float[Array, "*#batch branch"]
    flow_limit: Float[Array, "*#batch branch"]
    tap: Float[Array, "*#batch branch"]

    gen_cost: Float[Array, "*#batch generator"]
    gen_cost_quadratic: Float[Array, "*#batch generator"]
    reactive_cost: Float[Array, "*#batch generator"]
    reactive_cost_quadratic: Float[Array, "*#batch generator"]
    p_min: Float[Array, "*#batch generator"]
    p_max: Float[Array, "*#batch generator"]
    q_min: Float[Array, "*#batch generator"]
    q_max: Float[Array, "*#batch generator"]

    v_slack: Float[Array, "..."]  # in one scenario, it has the shape of `slack_bus`
    fixed_cost: Float[Array, "*#batch"]
    base_mva: Float[Array, "*#batch"]

    @classmethod
    def build(cls, **fields: Any) -> "Feeder":
        """Make a feeder from labels and numbers, broadcasting scalars and checking everything.

        docs/model.md lists the fields and their defaults.
        """
        _check_names(fields)
        if missing := [name for name in _REQUIRED if name not in fields]:
            raise InputError(f"A feeder needs {listing(missing)}.")
        layout = Layout.build(**{name: fields[name] for name in _LABELS if name in fields})
        given = {name: as_field(layout, name, fields[name]) for name in FIELDS if name in fields}
        dtype = np.result_type(*(array.dtype for array in given.values()))
        defaults = {
            name: as_field(layout, name, field.default, dtype)
            for name, field in FIELDS.items()
            if name not in given
        }
        return cls(layout=layout, **given, **defaults).validate()

    def replace(self, **fields: Any) -> "Feeder":
        """Return a copy with some fields changed. It works on tracers, and broadcasts scalars.

        Shapes are checked but values are not: `solve` reports a scenario with an impossible number
        as `Status.INVALID`, and `validate` names the number.
        """
        _check_names(fields)
        if fields.keys() - FIELDS.keys():
            labels = self.layout.labels()
            if fields.keys() & {"branch_from", "branch_to"} and self._has_default_branch_ids():
                del labels["branch_ids"]
            if "gen_bus" in fields and np.size(fields["gen_bus"]) != len(self.gen_ids):
                del labels["gen_ids"], labels["gen_names"]
            return Feeder.build(**labels | self.numbers() | fields)
        changed: dict[str, Any] = {
            name: as_field(self.layout, name, value, jnp.result_type(getattr(self, name)))
            for name, value in fields.items()
        }
        feeder = dataclasses.replace(self, **changed)
        _ = feeder.batch_shape  # raises if the batch axes clash
        return feeder

    def edit(self, **fields: Any) -> "Feeder":
        """Return a checked copy with numbers changed by label, or all at once by a scalar.

        For example `feeder.edit(flow_limit={"4-5": 0.5}, p_max={2: 1.0}, v_min=0.95)`.
        """
        _check_names(fields)
        return edit_by_label(self, fields)

    def validate(self) -> "Feeder":
        """Return the feeder, or raise `InputError` naming the first number that cannot be right."""
        _ = self.batch_shape
        check_values(self.layout, self.numbers())
        return self

    def add_generator(
        self,
        bus: Label | Iterable[Label],
        *,
        cost: ArrayLike,
        p_max: ArrayLike,
        p_min: ArrayLike = 0.0,
        q_min: ArrayLike = 0.0,
        q_max: ArrayLike = 0.0,
        label: Label | Sequence[Label] | None = None,
    ) -> "Feeder":
        """Return a copy with a generator appended at `bus`, or one at each of several buses."""
        offer = {"gen_cost": cost, "p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max}
        return editing.append_generators(self, bus, label, offer).validate()

    def with_load_shedding(
        self, price: ArrayLike, *, buses: Sequence[Label] | None = None
    ) -> "Feeder":
        """Return a copy in which demand may go unserved at `price` per MWh and per MVArh.

        Each of `buses` (by default, all that have demand) gets a generator labelled "shed at BUS",
        after the others, that can cancel up to all of its demand. Call this after setting demand.
        """
        return editing.add_load_shedding(self, price, buses)

    def numbers(self) -> dict[str, Array]:
        """The numeric fields by name."""
        return {name: getattr(self, name) for name in FIELDS}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that all fields broadcast to: `()` for one scenario."""
        shapes = {name: self._batch_of(name) for name in FIELDS}
        try:
            return np.broadcast_shapes(*set(shapes.values()))
        except ValueError:
            batched = [f"{name} has {shape}" for name, shape in shapes.items() if shape]
            raise InputError(f"The batch axes do not broadcast: {listing(batched)}.") from None

    def broadcast(self) -> "Feeder":
        """Return a copy in which every field has all the batch axes, as `vmap` and `scan` need."""
        batch = self.batch_shape
        full: dict[str, Any] = {name: self._with_batch(name, batch) for name in FIELDS}
        return dataclasses.replace(self, **full)

    def select(self, index: Any) -> "Feeder":
        """Index the batch axes. Fields that all scenarios share stay unbatched."""
        batch = self.batch_shape
        if not batch:
            raise InputError("This feeder is a single scenario, so there is nothing to select.")
        chosen: dict[str, Any] = {
            name: self._with_batch(name, batch)[index] for name in FIELDS if self._batch_of(name)
        }
        return dataclasses.replace(self, **chosen)

    @property
    def tree(self) -> Tree:
        return self.layout.tree

    @property
    def bus_ids(self) -> tuple[Label, ...]:
        return self.layout.bus_ids

    @property
    def bus_names(self) -> tuple[str, ...] | None:
        return self.layout.bus_names

    @property
    def branch_ids(self) -> tuple[Label, ...]:
        return self.layout.branch_ids

    @property
    def branch_names(self) -> tuple[str, ...] | None:
        return self.layout.branch_names

    @property
    def branch_from(self) -> tuple[Label, ...]:
        return self.layout.branch_from

    @property
    def branch_to(self) -> tuple[Label, ...]:
        return self.layout.branch_to

    @property
    def gen_ids(self) -> tuple[Label, ...]:
        return self.layout.gen_ids

    @property
    def gen_names(self) -> tuple[str, ...] | None:
        return self.layout.gen_names

    @property
    def gen_bus(self) -> tuple[Label, ...]:
        return self.layout.gen_bus

    @property
    def slack_bus(self) -> Label | tuple[Label, ...]:
        return self.layout.slack_bus

    def __repr__(self) -> str:
        try:
            batch = self.batch_shape
        except InputError:  # JAX also builds feeders whose leaves are axes or Jacobians
            batch = ()
        return f"Feeder({self.layout!r}{f', batch {batch}' if batch else ''})"

    def _batch_of(self, name: str) -> tuple[int, ...]:
        shape = np.shape(getattr(self, name))
        return shape[: len(shape) - len(core_shape(self.layout, name))]

    def _with_batch(self, name: str, batch: tuple[int, ...]) -> Array:
        return jnp.broadcast_to(getattr(self, name), batch + core_shape(self.layout, name))

    def _has_default_branch_ids(self) -> bool:
        ends = zip(self.branch_from, self.branch_to, strict=True)
        return self.branch_ids == tuple(f"{start}-{end}" for start, end in ends)


def _check_names(names: Iterable[str]) -> None:
    known = [*FIELDS, *_LABELS]
    for name in names:
        if name not in known:
            guesses = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {guesses[0]}?" if guesses else f"It has {listing(known, 40)}."
            raise InputError(f"A feeder has no field {name!r}. {hint}")
