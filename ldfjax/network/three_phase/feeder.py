"""The three-phase feeder: a frozen pytree of numbers on a static wiring."""

import dataclasses
from collections.abc import Mapping
from math import inf
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ldfjax.errors import InputError, listing
from ldfjax.network.arrays import Values, as_floats, beside, concatenate
from ldfjax.network.batched import Batched
from ldfjax.network.feeder import Feeder
from ldfjax.network.layout import Labels
from ldfjax.network.three_phase import editing, fields
from ldfjax.network.three_phase.fields import FIELDS, GENERATOR_FIELDS
from ldfjax.network.three_phase.wiring import Wiring


class NotBalanced(InputError, AttributeError):
    """Something asked a three-phase feeder for what only a balanced one has."""


def refuse_three_phases(caller: str, given: object) -> None:
    """Raise if `given` is a three-phase feeder, or the scenarios of one."""
    if isinstance(getattr(given, "feeder", given), ThreePhaseFeeder):
        raise NotBalanced(
            f"{caller} needs a balanced Feeder, and this is a ThreePhaseFeeder. Three phases go "
            "with solve, project, power_flow, price_components, diagnose and sweep."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ThreePhaseFeeder(Batched):
    """An unbalanced feeder, with a voltage on every wire. `ldfjax.load` makes one from OpenDSS.

    As in `Feeder`, the labels are static, and every number is a leaf that can be differentiated and
    can carry leading batch axes. A *node* is one wire of a bus, such as "675.1".

    Attributes:
        p_demand, q_demand: `[*batch, load]`, each load's MW and MVAr in all, at its rated voltage.
        v_min, v_max: `[*batch, node]`, in pu: to ground, or on a delta system between phases.
            They do not apply to a neutral.
        flow_limit: `[*batch, branch]`, the rating in MVA at 1 pu, held as a current on each phase.
        r, x: `[*batch, line, wire, wire]`, the series impedance in ohms. A line with fewer wires
            than the most has the first rows and columns. Only the symmetric part counts.
        tap: `[*batch, transformer]`, the ratio of the regulated winding, or else of the second, to
            its rated voltage. A regulator's control starts from here.
        capacitor_state: `[*batch, capacitor]`, the share of the bank that is in service. A switched
            capacitor's control starts from here.
        gen_cost, gen_cost_quadratic, reactive_cost, reactive_cost_quadratic: `[*batch, generator]`,
            as in `Feeder`. The first generator is the source.
        p_min, p_max, q_min, q_max, s_max, q_per_p: `[*batch, generator]`, likewise, for all of a
            generator's phases together.
        voltage_penalty, flow_penalty: `[*batch, node]` and `[*batch, branch]`, the prices of
            `with_soft_limits`. A limit with an infinite one is hard.
        v_slack: `[*batch]`, the source's voltage behind its own impedance, in pu.
        fixed_cost: `[*batch]`, a cost per hour that no dispatch changes.

    Examples:
        >>> import ldfjax
        >>> feeder = ldfjax.load("suburb")
        >>> feeder.replace(v_slack=[1.0, 1.02]).batch_shape
        (2,)
    """

    wiring: Wiring = dataclasses.field(metadata={"static": True})

    p_demand: Float[Array, "*#batch load"]
    q_demand: Float[Array, "*#batch load"]
    v_min: Float[Array, "*#batch node"]
    v_max: Float[Array, "*#batch node"]
    flow_limit: Float[Array, "*#batch branch"]
    r: Float[Array, "*#batch line wire wire"]
    x: Float[Array, "*#batch line wire wire"]
    tap: Float[Array, "*#batch transformer"]
    capacitor_state: Float[Array, "*#batch capacitor"]

    gen_cost: Float[Array, "*#batch generator"]
    gen_cost_quadratic: Float[Array, "*#batch generator"]
    reactive_cost: Float[Array, "*#batch generator"]
    reactive_cost_quadratic: Float[Array, "*#batch generator"]
    p_min: Float[Array, "*#batch generator"]
    p_max: Float[Array, "*#batch generator"]
    q_min: Float[Array, "*#batch generator"]
    q_max: Float[Array, "*#batch generator"]
    s_max: Float[Array, "*#batch generator"]
    q_per_p: Float[Array, "*#batch generator"]

    voltage_penalty: Float[Array, "*#batch node"]
    flow_penalty: Float[Array, "*#batch branch"]
    v_slack: Float[Array, "*#batch"]
    fixed_cost: Float[Array, "*#batch"]

    def replace(self, **numbers: Any) -> "ThreePhaseFeeder":
        """Return a copy with some fields changed. It works on tracers, and broadcasts scalars.

        Shapes are checked but values are not: `solve` reports a scenario with an impossible
        number as `Status.INVALID`, and `validate` names the number.

        Args:
            **numbers: new values, by the name of their field. A pandas object is matched by label.

        Returns:
            The new feeder.
        """
        if unknown := sorted(numbers.keys() - FIELDS.keys()):
            raise InputError(
                f"A ThreePhaseFeeder has no field {listing(unknown)}. "
                f"It has {listing(FIELDS, most=len(FIELDS))}."
            )
        changed: dict[str, Any] = {
            name: fields.as_field(self.wiring, name, value, jnp.result_type(getattr(self, name)))
            for name, value in numbers.items()
        }
        feeder = dataclasses.replace(self, **changed)
        _ = feeder.batch_shape  # raises if the batch axes clash
        return feeder

    def edit(self, **numbers: Any) -> "ThreePhaseFeeder":
        """Return a checked copy with numbers changed by label, or all at once by a scalar.

        For example `feeder.edit(flow_limit={"line.l2": 3.0}, v_min=0.94)`. A label's case does not
        matter, and its class may be left out where the name alone is clear.

        Args:
            **numbers: as for `replace`, or `{label: value}` with one value or one per scenario.

        Returns:
            The new feeder.
        """
        for name, change in numbers.items():
            if isinstance(change, Mapping) and name in FIELDS:
                numbers[name] = fields.with_entries(self.wiring, name, getattr(self, name), change)
        return self.replace(**numbers).validate()

    def validate(self) -> "ThreePhaseFeeder":
        """Raise `InputError` naming the first number that cannot be right, if there is one.

        Returns:
            The feeder itself.
        """
        _ = self.batch_shape
        fields.check_values(self.wiring, self.numbers())
        return self

    def add_generator(
        self,
        bus: Labels,
        *,
        cost: Values,
        p_max: Values,
        p_min: Values = 0.0,
        q_min: Values = 0.0,
        q_max: Values = 0.0,
        label: Labels = None,
        s_max: Values = inf,
        cost_quadratic: Values = 0.0,
        q_per_p: Values = 0.0,
    ) -> "ThreePhaseFeeder":
        """Return a copy with a generator of constant power appended at each of some places.

        Args:
            bus: a place, or several. "675.1" is one phase to ground, and "675.1.2" lies between two
                nodes. "680" is balanced over that bus's phases, to its neutral or to ground,
                and in delta where nothing leads to ground.
            cost, p_max, p_min, q_min, q_max, s_max, cost_quadratic, q_per_p: as in
                `Feeder.add_generator`.
            label: a label for each. By default, the next whole numbers as strings.

        Returns:
            The new feeder.
        """
        offer = dict(p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max, s_max=s_max)
        offer |= dict(gen_cost=cost, gen_cost_quadratic=cost_quadratic, q_per_p=q_per_p)
        wiring = editing.with_generators(self.wiring, bus, label)
        count, longer = len(wiring.gen_ids) - len(self.gen_ids), dict[str, Any]()
        for name in GENERATOR_FIELDS:
            old, value = getattr(self, name), beside(offer.get(name, FIELDS[name].default), bus)
            longer[name] = concatenate([old, as_floats(name, value, count, "place", old.dtype)])
        return dataclasses.replace(self, wiring=wiring, **longer).validate()

    def with_soft_limits(
        self, *, voltage: Values = None, flow: Values = None
    ) -> "ThreePhaseFeeder":
        """Return a copy whose voltage limits or ratings may be broken, at a price.

        Args:
            voltage: per pu and hour: a number, `[*batch, node]`, or `{label: price}`.
            flow: per MVA and hour, likewise for the branches. Each phase pays for its own excess,
                averaged over a line's two ends. So a price of over twice `flow_price` changes
                nothing.

        Returns:
            The new feeder.
        """
        prices = {"voltage_penalty": voltage, "flow_penalty": flow}
        if not (prices := {name: x for name, x in prices.items() if x is not None}):
            raise InputError("with_soft_limits needs a price: voltage=, flow= or both.")
        return self.edit(**prices)

    def with_fixed_controls(self, elements: Labels = True) -> "ThreePhaseFeeder":
        """Return a copy whose regulators stay at `tap`, and capacitors at `capacitor_state`.

        Args:
            elements: the transformers and capacitors to hold. All others follow their controls.
                True holds all, and False none.

        Returns:
            The new feeder.
        """
        return dataclasses.replace(self, wiring=editing.with_fixed_controls(self.wiring, elements))

    def numbers(self) -> dict[str, Array]:
        """Collect the numeric fields.

        Returns:
            Each array, by the name of its field.
        """
        return {name: getattr(self, name) for name in FIELDS}

    @property
    def bus_ids(self) -> tuple[str, ...]:
        return self.wiring.bus_ids

    @property
    def node_ids(self) -> tuple[str, ...]:
        return self.wiring.node_ids

    @property
    def load_ids(self) -> tuple[str, ...]:
        return self.wiring.load_ids

    @property
    def gen_ids(self) -> tuple[str, ...]:
        return self.wiring.gen_ids

    @property
    def branch_ids(self) -> tuple[str, ...]:
        """The lines, the transformers, and the reactors and capacitors in series."""
        return self.wiring.labels["branch"]

    @property
    def line_ids(self) -> tuple[str, ...]:
        return self.wiring.labels["line"]

    @property
    def transformer_ids(self) -> tuple[str, ...]:
        return self.wiring.labels["transformer"]

    @property
    def capacitor_ids(self) -> tuple[str, ...]:
        return self.wiring.labels["capacitor"]

    @property
    def load_bus(self) -> tuple[str, ...]:
        """Each load's bus and nodes, such as "675.1"."""
        return editing.places_of(self.wiring, self.wiring.load_legs, len(self.load_ids))

    @property
    def gen_bus(self) -> tuple[str, ...]:
        """Each generator's bus and nodes."""
        return editing.places_of(self.wiring, self.wiring.gen_legs, len(self.gen_ids))

    @property
    def is_neutral(self) -> Any:
        """Per node, whether it has next to no voltage when there is no load."""
        return self.wiring.nodes.is_neutral.copy()

    def __repr__(self) -> str:
        return self._described(self.wiring)

    def _core_shape(self, name: str) -> tuple[int, ...]:
        return fields.core_shape(self.wiring, name)

    def __getattr__(self, name: str) -> NoReturn:
        """Whatever takes this for a `Feeder` soon asks for its tree, and so says what is wrong."""
        is_balanced = name in Feeder.__annotations__ or name in vars(Feeder)
        if is_balanced and name not in ("wiring", *FIELDS) and not name.startswith("_"):
            refuse_three_phases(f"What was called reads feeder.{name}, so it", self)
        raise AttributeError(f"'ThreePhaseFeeder' object has no attribute {name!r}")


def build(wiring: Wiring, numbers: Mapping[str, Values]) -> ThreePhaseFeeder:
    """Make a feeder, and check everything. A field that is not given takes its default."""
    wiring.check()
    given = {name: field.default for name, field in FIELDS.items()} | dict(numbers)
    arrays: dict[str, Any] = {name: fields.as_field(wiring, name, x) for name, x in given.items()}
    return ThreePhaseFeeder(wiring=wiring, **arrays).validate()
