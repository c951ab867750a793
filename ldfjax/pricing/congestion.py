"""What congestion does to prices, beside both bounds on it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ldfjax.errors import InputError
from ldfjax.layer import Model, Solution
from ldfjax.layer.options import MODELS, has_losses
from ldfjax.network import Feeder
from ldfjax.network.arrays import pair
from ldfjax.network.batches import fill_failed
from ldfjax.network.programs import compiled
from ldfjax.network.shedding import as_offers
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.pricing import offers
from ldfjax.pricing.binding import binding_inverters, binding_limits, dispatch_scale, price_scale
from ldfjax.pricing.bounds import path_bound_among, theorem1_bound, theorem1_constant
from ldfjax.pricing.components import price_components
from ldfjax.pricing.uniqueness import solve_with_nudges

_MOVED = 1e-4  # a generator has moved if its output changes by this share of the total
_HELD = 1e-4  # it is held at a limit if the price differs from its offer by this share


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CongestionBounds:
    """A feeder's prices against those of the same feeder without flow limits.

    Where either solve failed, `ok` and every other flag is false, and the numbers are NaN.

    Attributes:
        change_p, change_q: the congested price minus the uncongested one, with its sign.
        path_p, path_q: the path bound on the size of that change, given the redispatch.
        path_applies: whether it is proven here: the model is linear, the uncongested prices are
            unique, no inverter limit binds in either solve, and every generator with `q_per_p`
            stays at the same limit in both. So it is not proven where load is shed with its MVAr.
        theorem1: the paper's bound as printed, one number for every bus and both prices.
        theorem1_applies: whether it is proven here: `path_applies`, K is at least 1, and no
            voltage limit binds in either solve.
        k: the paper's constant K. It is 0 if no load bus lies below a binding line.
        binding: the lines that bind.
        voltage_binds: whether a voltage limit binds in either solve.
        unique: per bus, whether its prices are unique in both solves. Where they are not, the
            change is one of many that are equally right.
        ok: whether both solves succeeded.
        congested, uncongested: the two solutions.
    """

    change_p: Float[Array, "*batch bus"]
    change_q: Float[Array, "*batch bus"]
    path_p: Float[Array, "*batch bus"]
    path_q: Float[Array, "*batch bus"]
    path_applies: Bool[Array, "*batch"]
    theorem1: Float[Array, "*batch"]
    theorem1_applies: Bool[Array, "*batch"]
    k: Float[Array, "*batch"]
    binding: Bool[Array, "*batch branch"]
    voltage_binds: Bool[Array, "*batch"]
    unique: Bool[Array, "*batch bus"]
    ok: Bool[Array, "*batch"]
    congested: Solution
    uncongested: Solution


def congestion_bounds(
    feeder: Feeder, *, model: Model = "linear", unproven: bool = False
) -> CongestionBounds:
    """Solve with and without the flow limits, and bound the change in every price.

    Time and memory are linear in the number of buses. Four of its six solves test uniqueness.

    Args:
        feeder: one scenario, or a batch.
        model: "linear", for which the bounds are proven, or "ac".
        unproven: evaluate the bounds on AC prices all the same. Neither is then said to apply.

    Returns:
        The changes, the bounds, and whether each is proven.

    Raises:
        InputError: for the AC model without `unproven`.
    """
    refuse_three_phases("congestion_bounds", feeder)
    if model in MODELS and has_losses(model) and not unproven:
        raise InputError(
            "Theorem 1 and the path bound are proven for the linear model only. To evaluate them "
            "on AC prices with no guarantee, pass unproven=True."
        )
    # JAX keeps no program on disk that calls the CPU kernel, so the rest is compiled apart from it.
    return _compare(feeder, *solve_with_nudges(_with_and_without_ratings(feeder), model))


@compiled
def _with_and_without_ratings(feeder: Feeder) -> Feeder:
    limits = jnp.broadcast_to(feeder.flow_limit, (*feeder.batch_shape, len(feeder.branch_ids)))
    return feeder.replace(flow_limit=jnp.stack([limits, jnp.full_like(limits, jnp.inf)]))


@compiled
def _compare(feeder: Feeder, solutions: Solution, unique: Array) -> CongestionBounds:
    both = _with_and_without_ratings(feeder)
    ok = solutions.ok.all(axis=0)
    unique &= ok[..., None]
    binding = binding_limits(both, solutions)
    lines = binding.lines[0] & ok[..., None]
    voltage_binds = binding.voltages.any(axis=(0, -1)) & ok

    safe = fill_failed(solutions.ok, solutions, 0)
    flow_price = safe.flow_price[0]
    voltage = fill_failed(solutions.ok, price_components(both, solutions).voltage, 0)
    offered = as_offers(feeder)
    redispatch = _change(offers.decisions(offered, safe.p_gen, safe.q_gen))
    redispatch *= abs(redispatch) > _MOVED * dispatch_scale(both, safe)[0, ..., None, None]
    held = _held(offered, safe)
    responsive = ~(feeder.is_shedding & held)
    path = path_bound_among(
        responsive, feeder, flow_price[..., None, :], _change(voltage), redispatch
    )
    k = theorem1_constant(feeder, lines)
    numbers = {
        "change_p": _change(safe.price_p),
        "change_q": _change(safe.price_q),
        "path_p": path[..., 0, :],
        "path_q": path[..., 1, :],
        "theorem1": theorem1_bound(feeder, flow_price, binding=lines),
        "k": k,
    }
    path_applies = unique[1].all(axis=-1) & ~binding_inverters(both, solutions).any(axis=(0, -1))
    path_applies &= (held[..., 0, :] | (offered.q_per_p == 0)).all(axis=-1)
    path_applies &= not has_losses(solutions.model)
    return CongestionBounds(
        **fill_failed(ok, numbers, jnp.nan),
        path_applies=path_applies,
        theorem1_applies=path_applies & (k >= 1) & ~voltage_binds,
        binding=lines,
        voltage_binds=voltage_binds,
        unique=unique.all(axis=0),
        ok=ok,
        congested=jax.tree.map(lambda field: field[0], solutions),
        uncongested=jax.tree.map(lambda field: field[1], solutions),
    )


def _held(feeder: Feeder, solutions: Solution) -> Bool[Array, "*batch 2 generator"]:
    """The decisions that are fixed, or pressed against the same limit in both solves.

    To the proofs, these are no different from demand.
    """
    prices = pair(solutions.price_p, solutions.price_q)[..., feeder.tree.gen_bus]
    decided = offers.decisions(feeder, solutions.p_gen, solutions.q_gen)
    margin = offers.earnings(feeder, prices) - offers.marginal_offers(feeder, decided)
    noise = _HELD * price_scale(feeder, solutions)[..., None, None]
    is_fixed = pair(feeder.p_min, feeder.q_min) == pair(feeder.p_max, feeder.q_max)
    return is_fixed | (margin > noise).all(axis=0) | (margin < -noise).all(axis=0)


def _change(both: Array) -> Array:
    return both[0] - both[1]
