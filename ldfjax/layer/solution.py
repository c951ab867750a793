"""What a solve returns."""

from dataclasses import dataclass

import jax
from jaxtyping import Array, Bool, Float, Int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """The optimal dispatch and its prices, in the feeder's order and with its batch axes.

    A scenario that failed has `ok` false, NaN in every float field, and zero derivatives.

    Attributes:
        cost: the total cost per hour.
        p_gen, q_gen: each generator's output, in MW and MVAr.
        p_flow, q_flow: each branch's flow, positive from `branch_from` to `branch_to`.
        voltage: each bus's voltage magnitude, in pu.
        price_p, price_q: ∂cost/∂p_demand and ∂cost/∂q_demand, per MWh and per MVArh.
        flow_price: −∂cost/∂flow_limit, per MVAh. It is never negative.
        voltage_price: ∂cost/∂v_min + ∂cost/∂v_max, per pu and hour: positive where the voltage
            is at its floor, negative at its ceiling, and zero at a substation.
        status: a code of `ldfjax.Status`.
        ok: whether the status is `Status.OK`.
        iterations: the number of Newton steps taken.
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
