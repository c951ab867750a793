"""What the layer returns."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, Bool, Float, Int

from ldfjax.layer.options import Model


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The optimal dispatch and its prices, in the feeder's order and with its batch axes.

    A scenario that failed has `ok` false, NaN in every float field, and zero derivatives.

    Attributes:
        cost: the total cost per hour, with the penalties of soft limits.
        p_gen, q_gen: each generator's output, in MW and MVAr.
        p_flow, q_flow: each branch's flow at its `from` end, in MW and MVAr, positive from
            `branch_from` to `branch_to`.
        voltage: each bus's voltage magnitude, in pu.
        price_p, price_q: the locational marginal prices, per MWh and per MVArh: what one more MW or
            MVAr of firm demand would cost. They are ∂cost/∂p_demand and ∂cost/∂q_demand, unless
            the bus's own demand is being shed or follows the voltage.
        flow_price: −∂cost/∂flow_limit, per MVAh. It is never negative.
        voltage_price: ∂cost/∂v_min + ∂cost/∂v_max, per pu and hour: positive where the voltage
            is at its floor, negative at its ceiling, and zero at a substation that holds it.
        status: a code of `ldfjax.Status`.
        ok: whether the status is `Status.OK`.
        iterations: the number of Newton steps taken.
        losses: what the branches lose, in MW. It is zero in the linear model.
        is_global: whether no dispatch can be cheaper. In the linear model it equals `ok`. In the
            AC model, false means that the optimum is local and may or may not be the best.
        s_price: −∂cost/∂s_max, per MVAh.
        flow_price_to: the part of `flow_price` that arises at the `to` end. It is zero in the
            linear model, where the two ends are alike.
        voltage_violation, flow_violation: how far each soft limit is broken, in pu and MVA.
        model: "linear" or "ac".
    """

    cost: Float[Array, "*batch"]
    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    p_flow: Float[Array, "*batch branch"]
    q_flow: Float[Array, "*batch branch"]
    voltage: Float[Array, "*batch bus"]
    price_p: Float[Array, "*batch bus"]
    price_q: Float[Array, "*batch bus"]
    flow_price: Float[Array, "*batch branch"]
    voltage_price: Float[Array, "*batch bus"]
    status: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    losses: Float[Array, "*batch"]
    is_global: Bool[Array, "*batch"]
    s_price: Float[Array, "*batch generator"]
    flow_price_to: Float[Array, "*batch branch"]
    voltage_violation: Float[Array, "*batch bus"]
    flow_violation: Float[Array, "*batch branch"]
    model: Model = field(default="linear", metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Schedule:
    """The optimal dispatch of a horizon, and its prices.

    A horizon that failed has `ok` false, NaN in every float field, and zero derivatives.

    Attributes:
        cost: the total cost of the horizon, wear and penalties included.
        p_gen, q_gen, p_flow, q_flow, voltage, losses: as in `Solution`, for each period.
        voltage_violation, flow_violation: likewise.
        price_p, price_q, flow_price, flow_price_to, s_price, voltage_price: likewise. They are per
            hour, so the derivative of `cost` is a price times the period's hours.
        charge, discharge: each battery's power at the grid, in MW. Neither is negative.
        q_battery: its reactive output, in MVAr. It is zero without `s_max`.
        stored: its energy at the end of each period, in MWh.
        energy_price: what one more MWh in store at that time would save.
        simultaneous: whether it charges and discharges at once, which only `smoothing` allows.
        status, ok, iterations: as in `Solution`, for each horizon.
        is_global: whether no schedule can be cheaper. In either model it is false where keeping a
            battery to one direction has raised the cost.
        model: "linear" or "ac".
    """

    cost: Float[Array, "*batch"]
    p_gen: Float[Array, "*batch period generator"]
    q_gen: Float[Array, "*batch period generator"]
    p_flow: Float[Array, "*batch period branch"]
    q_flow: Float[Array, "*batch period branch"]
    voltage: Float[Array, "*batch period bus"]
    price_p: Float[Array, "*batch period bus"]
    price_q: Float[Array, "*batch period bus"]
    flow_price: Float[Array, "*batch period branch"]
    voltage_price: Float[Array, "*batch period bus"]
    status: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    losses: Float[Array, "*batch period"]
    is_global: Bool[Array, "*batch"]
    s_price: Float[Array, "*batch period generator"]
    flow_price_to: Float[Array, "*batch period branch"]
    voltage_violation: Float[Array, "*batch period bus"]
    flow_violation: Float[Array, "*batch period branch"]
    charge: Float[Array, "*batch period battery"]
    discharge: Float[Array, "*batch period battery"]
    q_battery: Float[Array, "*batch period battery"]
    stored: Float[Array, "*batch period battery"]
    energy_price: Float[Array, "*batch period battery"]
    simultaneous: Bool[Array, "*batch period battery"]
    model: Model = field(default="linear", metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class PowerFlow:
    """The state of a feeder under a given dispatch.

    A scenario that failed has `ok` false, NaN in every float field, and zero derivatives. A broken
    limit is no failure: it shows in the violations, which are zero where the limit holds.

    Attributes:
        voltage: each bus's voltage magnitude, in pu.
        angle: its angle from the substation's, in degrees. A feeder holds no phase shifts, so
            those of transformers, such as 150° for Dyn5, are left out.
        p_flow, q_flow: each branch's flow at its `from` end, in MW and MVAr.
        current, current_to: the current at its `from` and at its `to` end, with line charging, in
            MVA at 1 pu like a rated current. For kA, divide by √3 times that end's nominal kV. The
            linear model takes the voltage as 1.
        loading: the larger of its two ends' MVA, or current, as a share of its rating. It is zero
            without one.
        p_loss, q_loss: what it loses, in MW and MVAr.
        losses: the sum of `p_loss`.
        p_gen, q_gen: the dispatch, with what the balancing generators supply.
        voltage_violation: how far the voltage is below `v_min` or above `v_max`, in pu.
        flow_violation: how far the flow is above `flow_limit`, in MVA.
        gen_violation: the most by which a generator breaks any of its limits, in MW, MVAr or MVA.
        status: a code of `ldfjax.Status`: `OK`, `COLLAPSED` or `INVALID`, and with a control
            also `NOT_CONVERGED`.
        ok: whether the status is `Status.OK`.
        model: "linear" or "ac".
    """

    voltage: Float[Array, "*batch bus"]
    angle: Float[Array, "*batch bus"]
    p_flow: Float[Array, "*batch branch"]
    q_flow: Float[Array, "*batch branch"]
    current: Float[Array, "*batch branch"]
    current_to: Float[Array, "*batch branch"]
    loading: Float[Array, "*batch branch"]
    p_loss: Float[Array, "*batch branch"]
    q_loss: Float[Array, "*batch branch"]
    losses: Float[Array, "*batch"]
    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    voltage_violation: Float[Array, "*batch bus"]
    flow_violation: Float[Array, "*batch branch"]
    gen_violation: Float[Array, "*batch generator"]
    status: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    model: Model = field(default="linear", metadata={"static": True})


for _result in (Solution, Schedule, PowerFlow):
    jax.export.register_pytree_node_serialization(
        _result,
        serialized_name=f"ldfjax.{_result.__name__}",
        serialize_auxdata=lambda static: static[0].encode(),
        deserialize_auxdata=lambda text: (text.decode(),),
    )
