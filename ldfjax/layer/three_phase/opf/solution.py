"""What `solve` and `project` return for a three-phase feeder."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, Bool, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class ThreePhaseSolution:
    """The optimal dispatch of a `ThreePhaseFeeder`, its prices, and the power flow that it causes.

    A scenario that failed has `ok` false, NaN in every float field, and zero derivatives.

    Attributes:
        cost: the total cost per hour, with the penalties of soft limits.
        p_gen, q_gen: each generator's set point in MW and MVAr, as `power_flow` takes it. The
            source's is what it supplies, behind its own impedance.
        price_p, price_q: each load's prices, ∂cost/∂p_demand and ∂cost/∂q_demand.
        node_price_p, node_price_q: what one more MW or MVAr of constant power would cost at each
            node, drawn across its `service_voltage`. They are zero at a neutral.
        voltage_price: ∂cost/∂v_min + ∂cost/∂v_max, per pu and hour: positive where the voltage is
            at its floor, and negative at its ceiling.
        flow_price: −∂cost/∂flow_limit, per MVAh. It is never negative.
        wire_price: the part of it that arises on each wire, in the order of `current`.
        s_price: −∂cost/∂s_max, per MVAh.
        tap, capacitor_state: the settings that were used, which are the feeder's. No control acts.
        voltage, angle, service_voltage, unbalance, current, p_flow, q_flow, loading: as in
            `ThreePhaseFlow`.
        p_loss, q_loss, losses, other_losses, p_load, q_load: likewise.
        voltage_violation, flow_violation: how far each soft limit is broken, in pu and MVA.
        status: a code of `ldfjax.Status`.
        ok: whether the status is `Status.OK`.
        iterations: the number of Newton steps taken.
        is_global: always false. The optimum is local, and may or may not be the best.
        iterate: the solver's own numbers, which `start=` and `price_components` read.
    """

    cost: Float[Array, "*batch"]
    p_gen: Float[Array, "*batch generator"]
    q_gen: Float[Array, "*batch generator"]
    price_p: Float[Array, "*batch load"]
    price_q: Float[Array, "*batch load"]
    node_price_p: Float[Array, "*batch node"]
    node_price_q: Float[Array, "*batch node"]
    voltage_price: Float[Array, "*batch node"]
    flow_price: Float[Array, "*batch branch"]
    wire_price: Float[Array, "*batch branch wire"]
    s_price: Float[Array, "*batch generator"]
    tap: Float[Array, "*batch transformer"]
    capacitor_state: Float[Array, "*batch capacitor"]
    voltage: Float[Array, "*batch node"]
    angle: Float[Array, "*batch node"]
    service_voltage: Float[Array, "*batch node"]
    unbalance: Float[Array, "*batch bus"]
    current: Float[Array, "*batch branch wire"]
    p_flow: Float[Array, "*batch branch"]
    q_flow: Float[Array, "*batch branch"]
    loading: Float[Array, "*batch branch"]
    p_loss: Float[Array, "*batch branch"]
    q_loss: Float[Array, "*batch branch"]
    losses: Float[Array, "*batch"]
    other_losses: Float[Array, "*batch"]
    p_load: Float[Array, "*batch load"]
    q_load: Float[Array, "*batch load"]
    voltage_violation: Float[Array, "*batch node"]
    flow_violation: Float[Array, "*batch branch"]
    status: Int[Array, "*batch"]
    ok: Bool[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    is_global: Bool[Array, "*batch"]
    iterate: Float[Array, "*batch number"]
