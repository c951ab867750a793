"""The feeder: a frozen pytree of numbers on a static tree."""

import dataclasses
import json
from collections.abc import Mapping
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import editing, shedding
from ldfjax.network.arrays import Values
from ldfjax.network.batched import Batched
from ldfjax.network.fields import FIELDS, core_shape
from ldfjax.network.layout import Label, Labels, Layout
from ldfjax.network.tree import Tree
from ldfjax.network.validation import check_values

_LABELS = tuple(field.name for field in dataclasses.fields(Layout))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Feeder(Batched):
    """A radial feeder with its demand, limits and offers. Make one with `build` or `ldfjax.load`.

    Labels and the tree are static. Every number is a leaf that can be differentiated and can carry
    leading batch axes, which broadcast against each other. Units are MW, MVAr, MVA, currency per
    MWh and voltage magnitude in pu; `r` and `x` are in pu on `base_mva`.

    Attributes:
        p_demand, q_demand, shunt_p, shunt_q, v_min, v_max: `[*batch, bus]`. `build` describes each.
        const_z_p, const_z_q, const_i_p, const_i_q, voltage_penalty: `[*batch, bus]`.
        r, x, flow_limit, flow_penalty, tap, charging_p, charging_q: `[*batch, branch]`.
        gen_cost, gen_cost_quadratic, reactive_cost, reactive_cost_quadratic: `[*batch, generator]`.
        p_min, p_max, q_min, q_max, s_max, q_per_p: `[*batch, generator]`.
        v_slack: `[*batch]`, or `[*batch, substation]` with several substations.
        fixed_cost, base_mva: `[*batch]`.

    Examples:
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

    s_max: Float[Array, "*#batch generator"]
    shunt_p: Float[Array, "*#batch bus"]
    shunt_q: Float[Array, "*#batch bus"]
    const_z_p: Float[Array, "*#batch bus"]
    const_z_q: Float[Array, "*#batch bus"]
    const_i_p: Float[Array, "*#batch bus"]
    const_i_q: Float[Array, "*#batch bus"]
    charging_p: Float[Array, "*#batch branch"]
    charging_q: Float[Array, "*#batch branch"]
    q_per_p: Float[Array, "*#batch generator"]
    voltage_penalty: Float[Array, "*#batch bus"]
    flow_penalty: Float[Array, "*#batch branch"]

    @classmethod
    def build(
        cls,
        *,
        bus_ids: Labels,
        slack_bus: Labels,
        branch_from: Labels,
        branch_to: Labels,
        gen_bus: Labels,
        p_demand: Values,
        r: Values,
        x: Values,
        gen_cost: Values,
        q_demand: Values = 0.0,
        shunt_p: Values = 0.0,
        shunt_q: Values = 0.0,
        const_z_p: Values = 0.0,
        const_z_q: Values = 0.0,
        const_i_p: Values = 0.0,
        const_i_q: Values = 0.0,
        v_min: Values = 0.9,
        v_max: Values = 1.1,
        flow_limit: Values = inf,
        tap: Values = 1.0,
        charging_p: Values = 0.0,
        charging_q: Values = 0.0,
        gen_cost_quadratic: Values = 0.0,
        reactive_cost: Values = 0.0,
        reactive_cost_quadratic: Values = 0.0,
        p_min: Values = 0.0,
        p_max: Values = inf,
        q_min: Values = -inf,
        q_max: Values = inf,
        s_max: Values = inf,
        q_per_p: Values = 0.0,
        v_slack: Values = 1.0,
        voltage_penalty: Values = inf,
        flow_penalty: Values = inf,
        fixed_cost: Values = 0.0,
        base_mva: Values = 1.0,
        branch_ids: Labels = None,
        gen_ids: Labels = None,
        bus_names: Labels = None,
        branch_names: Labels = None,
        gen_names: Labels = None,
        gen_kinds: Labels = None,
        rating_kinds: Labels = None,
        free_voltage: Labels = (),
        soft_limits: Labels = (),
    ) -> "Feeder":
        """Make a feeder from labels and numbers, and check everything.

        A label is a whole number or a string. A scalar stands for every bus, branch or generator,
        and leading axes make a batch. A pandas Series is matched by its index, and a frame by its
        columns, with one scenario in each row.

        Args:
            bus_ids: `[bus]`, a label for each bus.
            slack_bus: the substation's bus, or several, each of which feeds a tree of its own.
            branch_from: `[branch]`, the bus at which a positive flow enters.
            branch_to: `[branch]`, the other end.
            gen_bus: `[generator]`, each one's bus. The grid behind a substation is a generator.
            p_demand: `[*batch, bus]`, MW at a voltage of 1 pu.
            r: `[*batch, branch]`, the resistance in pu on `base_mva`.
            x: `[*batch, branch]`, the reactance in pu on `base_mva`.
            gen_cost: `[*batch, generator]`, the cost per MWh.
            q_demand: `[*batch, bus]`, MVAr at a voltage of 1 pu.
            shunt_p: `[*batch, bus]`, the MW that the bus's shunts draw at 1 pu, besides its demand.
                In the AC model they follow the square of the voltage.
            shunt_q: `[*batch, bus]`, the same in MVAr. A capacitor's is negative.
            const_z_p, const_z_q: `[*batch, bus]`, the share of the real and of the reactive demand
                that is a constant impedance, and so follows the square of the voltage in AC.
            const_i_p, const_i_q: `[*batch, bus]`, the share that is a constant current, and so
                follows the voltage. The rest is constant power.
            v_min: `[*batch, bus]`, the lowest voltage in pu.
            v_max: `[*batch, bus]`, the highest voltage in pu.
            flow_limit: `[*batch, branch]`, the rating in MVA.
            tap: `[*batch, branch]`, the ratio of an ideal transformer at the `from` end.
            charging_p, charging_q: `[*batch, branch]`, the MW and MVAr of the buses' shunts that
                belong to the branch, half at each end. In AC they count towards its rating.
            gen_cost_quadratic: `[*batch, generator]`, the cost per hour of output squared.
            reactive_cost: `[*batch, generator]`, the cost per MVArh.
            reactive_cost_quadratic: `[*batch, generator]`, the same, of reactive output squared.
            p_min: `[*batch, generator]`, the least output in MW.
            p_max: `[*batch, generator]`, the most output in MW.
            q_min: `[*batch, generator]`, the least reactive output in MVAr.
            q_max: `[*batch, generator]`, the most reactive output in MVAr.
            s_max: `[*batch, generator]`, an inverter's limit on √(p² + q²), in MVA.
            q_per_p: `[*batch, generator]`, the MVAr that come with each MW. The reactive limits and
                costs apply to the rest, so with limits of zero the power factor is constant.
            v_slack: `[*batch]`, or `[*batch, substation]` with several: their voltage in pu.
            voltage_penalty, flow_penalty: `[*batch, bus]` and `[*batch, branch]`, the prices of
                `with_soft_limits`. A limit with an infinite one is hard.
            fixed_cost: `[*batch]`, a cost per hour that no dispatch changes.
            base_mva: `[*batch]`, the base of `r` and `x`.
            branch_ids: `[branch]`, labels. By default "FROM-TO".
            gen_ids: `[generator]`, labels. By default 1, 2, 3...
            bus_names: `[bus]`, names that the buses also answer to.
            branch_names: `[branch]`, the same for branches.
            gen_names: `[generator]`, the same for generators.
            gen_kinds: `[generator]`, "generator", or "shedding" for an offer to shed load.
            rating_kinds: `[branch]`, "power", or "current" for a rating in amperes. In the AC model
                such a branch may carry `flow_limit` times the voltage, at each end.
            free_voltage: the substations whose voltage is chosen within their `v_min` and `v_max`,
                instead of held at `v_slack`. True stands for all.
            soft_limits: "voltage" and "flow", if their penalties may become finite under `jit`.

        Returns:
            The feeder.

        Raises:
            InputError: naming the first label or number that cannot be right, a loop or an island.
        """
        given = {name: value for name, value in locals().items() if name != "cls"}
        layout = Layout.build(**{name: given[name] for name in _LABELS})
        numbers = editing.as_fields(layout, given)
        return cls(layout=editing.with_soft_limits(layout, numbers), **numbers).validate()

    def replace(self, **fields: Any) -> "Feeder":
        """Return a copy with some fields changed. It works on tracers, and broadcasts scalars.

        Shapes are checked but values are not: `solve` reports a scenario with an impossible number
        as `Status.INVALID`, and `validate` names the number.

        Args:
            **fields: any arguments of `build`. Changing a label builds and checks a new feeder.

        Returns:
            The new feeder.
        """
        if fields.keys() - FIELDS.keys():
            return Feeder.build(**editing.kept(self.layout, self.numbers(), fields) | fields)
        changed: dict[str, Any] = {
            name: editing.as_field(self.layout, name, value, jnp.result_type(getattr(self, name)))
            for name, value in fields.items()
        }
        feeder = dataclasses.replace(
            self, layout=editing.with_soft_limits(self.layout, changed), **changed
        )
        _ = feeder.batch_shape  # raises if the batch axes clash
        return feeder

    def edit(self, **fields: Any) -> "Feeder":
        """Return a checked copy with numbers changed by label, or all at once by a scalar.

        For example `feeder.edit(flow_limit={"4-5": 0.5}, p_max={2: 1.0}, v_min=0.95)`.

        Args:
            **fields: as for `replace`, or `{label: value}` with one value or one per scenario.

        Returns:
            The new feeder.
        """
        feeder = self
        for name, change in fields.items():
            if isinstance(change, Mapping) and name in FIELDS:
                change = editing.with_entries(feeder.layout, name, getattr(feeder, name), change)
            feeder = feeder.replace(**{name: change})
        return feeder.validate()

    def validate(self) -> "Feeder":
        """Raise `InputError` naming the first number that cannot be right, if there is one.

        Returns:
            The feeder itself.
        """
        _ = self.batch_shape
        check_values(self.layout, self.numbers())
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
    ) -> "Feeder":
        """Return a copy with a generator appended at `bus`, or one at each of several buses.

        Each number is a scalar, or `[*batch, new generator]`.

        Args:
            bus: a bus's label, or several.
            cost: per MWh.
            p_max: the most output in MW.
            p_min: the least output in MW.
            q_min: the least reactive output in MVAr.
            q_max: the most reactive output in MVAr. Unless you widen this range there is no
                reactive output, whatever `s_max` allows.
            label: a label for each. By default, the next whole numbers.
            s_max: the inverter's limit on √(p² + q²), in MVA.
            cost_quadratic: the cost per hour of output squared.
            q_per_p: the MVAr that come with each MW, for a constant power factor.

        Returns:
            The new feeder.
        """
        offer = {"p_min": p_min, "p_max": p_max, "q_min": q_min, "q_max": q_max, "s_max": s_max}
        offer |= {"gen_cost": cost, "gen_cost_quadratic": cost_quadratic, "q_per_p": q_per_p}
        added = editing.append_generators(self.layout, self.numbers(), bus, label, offer)
        return dataclasses.replace(self, **added).validate()

    def with_load_shedding(self, price: Values, *, buses: Labels = None) -> "Feeder":
        """Return a copy in which demand may go unserved.

        Each bus gets a generator of the kind "shedding", labelled "shed at BUS" and placed after
        the others. Its output is the part of the bus's demand that is shed: at the demand's own
        power factor, and up to all that there is at the time of the solve.

        Args:
            price: what shedding costs per MWh, or per MVArh at a bus with no real demand.
            buses: where it is allowed. By default, at the buses that have demand, and then at all
                others but the substations. A list of prices may cover only the former.

        Returns:
            The new feeder.
        """
        added = shedding.add(self.layout, self.numbers(), price, buses)
        return dataclasses.replace(self, **added)

    def with_soft_limits(self, *, voltage: Values = None, flow: Values = None) -> "Feeder":
        """Return a copy whose voltage limits or ratings may be broken, at a price.

        A scenario that would be infeasible then has an answer, and a gradient that leads back to
        feasibility. A penalty is linear in the violation to first order, so one above the limit's
        own price changes nothing.

        Args:
            voltage: per pu and hour: a number, `[*batch, bus]`, or `{label: price}`.
            flow: per MVA and hour, likewise for the branches. A rating of zero stays hard.

        Returns:
            The new feeder.
        """
        prices = {"voltage_penalty": voltage, "flow_penalty": flow}
        if not (prices := {name: x for name, x in prices.items() if x is not None}):
            raise InputError("with_soft_limits needs a price: voltage=, flow= or both.")
        feeder = self.edit(**prices)
        layout = editing.with_soft_limits(
            feeder.layout, {name: getattr(feeder, name) for name in prices}, traced=True
        )
        return dataclasses.replace(feeder, layout=layout)

    def with_free_voltage(
        self, substations: Labels = True, *, v_min: Values = None, v_max: Values = None
    ) -> "Feeder":
        """Return a copy in which the solver chooses a substation's voltage, as a tap changer does.

        Args:
            substations: the buses of those to free. True stands for all, and False fixes all at
                `v_slack` again.
            v_min: their lowest voltage in pu: a number, or one per scenario. By default each keeps
                its bus's own `v_min`, which in many case files equals `v_max`.
            v_max: their highest voltage, likewise.

        Returns:
            The new feeder.
        """
        layout = Layout.build(**self.layout.labels() | {"free_voltage": substations})
        limits = {"v_min": v_min, "v_max": v_max}
        return dataclasses.replace(self, layout=layout).edit(
            **{
                name: dict.fromkeys(layout.free_voltage, limit)
                for name, limit in limits.items()
                if limit is not None
            }
        )

    def numbers(self) -> dict[str, Array]:
        """Collect the numeric fields.

        Returns:
            Each array, by the name of its field.
        """
        return {name: getattr(self, name) for name in FIELDS}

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

    @property
    def gen_kinds(self) -> tuple[str, ...]:
        return self.layout.gen_kinds

    @property
    def is_shedding(self) -> NDArray[np.bool_]:
        """Per generator, whether it is an offer to shed load."""
        return self.layout.is_shedding.copy()

    @property
    def rating_kinds(self) -> tuple[str, ...]:
        return self.layout.rating_kinds

    @property
    def is_current_rated(self) -> NDArray[np.bool_]:
        """Per branch, whether its rating limits the current."""
        return self.layout.is_current_rated.copy()

    @property
    def has_soft_limits(self) -> bool:
        return bool(self.layout.soft_limits)

    @property
    def free_voltage(self) -> tuple[Label, ...]:
        return self.layout.free_voltage

    def __repr__(self) -> str:
        return self._described(self.layout)

    def _core_shape(self, name: str) -> tuple[int, ...]:
        return core_shape(self.layout, name)


jax.export.register_pytree_node_serialization(
    Feeder,
    serialized_name="ldfjax.Feeder",
    serialize_auxdata=lambda static: json.dumps(static[0].labels()).encode(),
    deserialize_auxdata=lambda text: (Layout.build(**json.loads(text)),),
)
