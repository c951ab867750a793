"""One direction for each battery and period: it charges or discharges, and never both.

The solver's problem lets a battery do both, which turns energy into heat, and that pays at a
negative price. To forbid it exactly would take an integer for each battery and period. So where
the answer of this *relaxation* burns energy, one direction is closed and the problem solved again:

1. Where burning pays, `price_takers` chooses the direction. Elsewhere the net flow does.
2. If the closed problem has no answer, a *lenient* round opens the closed directions at a high
   price. A period that cannot do without one turns round.
3. So does a period in which the battery is idle while its closed direction would pay. The last
   answer stays feasible, so this is repeated for as long as it lowers the cost.

All rounds are one loop, so a program holds the solver once. Numbers are in the solver's units,
and `[horizon, battery, period]`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.layer import price_takers
from ldfjax.layer.price_takers import Market
from ldfjax.solver.dispatch import Method
from ldfjax.solver.implicit import find_optimum, is_global, with_derivatives
from ldfjax.solver.lagrangian import objective
from ldfjax.solver.packing import numbers_in, pack, unpack
from ldfjax.solver.problem import Outcome, Problem, Topology, Unknowns, WarmStart
from ldfjax.solver.status import Status
from ldfjax.solver.storage import Battery

_RESULTS = *Unknowns.__annotations__.values(), Outcome
_CHARGING, _OPEN, _DISCHARGING = 1.0, 0.0, -1.0
_MOST_ROUNDS = 16
_PATIENT_ROUNDS = 8  # after these every period is closed, so that burning cannot move on and on
_PENALTY = 1e3  # the price of a closed direction in a lenient round
_NO_GAIN = 1e-7  # a price that is the solver's error. The tie-break is larger.
# Shares of a battery's own size
_IDLE = 1e-4
_WASTE = 1e-6  # what netting its two directions may put wrong in its energy balance
_MOST_WASTE = 5e-8  # the same for a large battery, as a share of the scale of power


class Closed(NamedTuple):
    """The problem with its directions closed, and its answer."""

    problem: Problem
    at: Unknowns
    outcome: Outcome
    is_global: Array


class _Answer(NamedTuple):
    tables: list[Array]  # of the unknowns and the outcome, packed: fewer arrays compile sooner
    direction: Array
    cost: Array  # infinite if a battery could not follow it


class _Search(NamedTuple):
    """Each horizon's state between two rounds."""

    rounds: Array
    is_running: Array
    is_lenient: Array
    direction: Array
    best: _Answer
    bound: Array  # the relaxation's cost and gap, or −∞ where its optimum is not proven global
    iterations: Array
    must_burn: Array  # whether even a lenient round found no way round it


def minimise(method: Method, tree: Topology, problem: Problem, warm: WarmStart | None) -> Closed:
    """Solve horizons so that batteries can follow. One with smoothing keeps the relaxation.

    The derivatives are those of the closed problem.
    """
    given = jax.lax.stop_gradient((tree, problem, warm))
    search = jax.lax.while_loop(
        lambda search: search.is_running.any(), partial(_round, method, *given), _begin(*given)
    )
    tables, direction, cost = search.best
    *parts, (status, _, barrier) = map(unpack, _RESULTS, tables)
    # That these directions fail proves nothing of the others.
    is_lost = (status == float(Status.OK)) & jnp.isinf(cost)[:, None]
    verdict = jnp.where(
        search.must_burn, Status.LOCALLY_INFEASIBLE.value, Status.NOT_CONVERGED.value
    )
    status = jnp.where(is_lost, verdict[:, None], status)
    problem = _closed(tree, problem, direction)
    found = Unknowns(*parts), Outcome(status, search.iterations, barrier)
    return Closed(problem, *with_derivatives(method, tree, problem, found), cost <= search.bound)


def _begin(tree: Topology, problem: Problem, warm: WarmStart | None) -> _Search:
    # Under `shard_map` the state must vary over the same devices as the problem does.
    like: Any = sum(leaf[:, :1].sum(axis=1) for leaf in jax.tree.leaves((problem, warm)))

    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(like, shape=(len(like), *shape))

    rows = len(tree.parent), len(tree.offer_bus), tree.battery_bus.size, 1
    tables = list(map(zeros, map(numbers_in, _RESULTS), rows))
    zero, direction = zeros(), zeros(*tree.battery_bus.shape)
    nothing = _Answer(tables, direction, zero + jnp.inf)
    return _Search(zero, zero == 0, zero != 0, direction, nothing, zero, zeros(1), zero != 0)


def _round(
    method: Method, tree: Topology, relaxed: Problem, warm: WarmStart | None, search: _Search
) -> _Search:
    rounds, is_running, is_lenient, direction, best, bound, iterations, must_burn = search
    problem = _where(
        is_lenient, _penalised(tree, relaxed, direction), _closed(tree, relaxed, direction)
    )
    # An infinite barrier ends a solve before its first step, so a finished horizon costs little.
    problem = problem._replace(barrier=_where(is_running, problem.barrier, jnp.inf))
    at, outcome = find_optimum(method, tree, problem, warm)

    is_first, ok = rounds == 0, is_running & (outcome.status[:, 0] == float(Status.OK))
    market = _market(tree, problem, at)
    use = _use(tree, market, at)
    burns = use.burns & (direction == _OPEN) & (relaxed.barrier[..., None] == 0)
    is_real = ok & ~is_lenient & ~burns.any(axis=(1, 2))
    cost = objective(relaxed.offers, at.offers.output)
    gap = outcome.barrier[:, 0] * 8 * (len(tree.offer_bus) + 2 * len(tree.parent))
    is_better = is_real & (cost < best.cost - gap)
    tables = [pack(part) for part in (*at, outcome)]
    found = _Answer(tables, direction, jnp.where(is_real, cost, jnp.inf))
    best = _where(is_first | is_better, found, best)
    bound = jnp.where(is_global(method, tree, problem, at), cost + gap, -jnp.inf)

    closing = _closing(market, use, burns, ok & ~is_real & ~is_lenient)
    closing = _where(rounds < _PATIENT_ROUNDS, closing, jnp.where(closing, closing, use.net))
    turns = _where(is_lenient, use.trades & (use.net != direction), use.is_held_back)
    turned = jnp.where(turns, -direction, direction)
    following = jnp.where(direction == _OPEN, _where(is_real, _OPEN, closing), turned)
    following = _where(ok & (is_better | ~is_real), following, direction)
    is_stuck = is_running & ~(ok | is_first | is_lenient) & jnp.isinf(best.cost)
    goes_on = is_stuck | (following != direction).any(axis=(1, 2))
    return _Search(
        rounds=rounds + 1,
        is_running=goes_on & (rounds + 1 < _MOST_ROUNDS),
        is_lenient=is_stuck,
        direction=following,
        best=best,
        bound=jnp.where(is_first, bound, search.bound),
        iterations=iterations + _where(is_running, outcome.iterations, 0.0),
        must_burn=must_burn | (ok & is_lenient & ~goes_on & use.burns.any(axis=(1, 2))),
    )


class _Use(NamedTuple):
    """What an answer does with each battery in each period."""

    net: Array  # the direction of its net flow
    trades: Array  # whether there is one
    burns: Array
    is_held_back: Array  # whether it is idle, though it presses on a limit of its power


def _use(tree: Topology, market: Market, at: Unknowns) -> _Use:
    output, (low, high) = (_batteries(tree, at.offers.output), at.offers.bound_dual)
    charge = jnp.clip(-output.charge, 0.0, market.charge_power)
    discharge = jnp.clip(output.discharge, 0.0, market.discharge_power)
    energy = market.ceiling.max(axis=-1, keepdims=True) / market.charging
    size = jnp.minimum(jnp.maximum(market.charge_power, market.discharge_power), energy)
    waste = jnp.minimum(charge, discharge) * (market.discharging / market.charging - 1)
    # Where burning loses money, it is only what the barrier leaves.
    may_burn = _earnings(market) > -_NO_GAIN
    push = _batteries(tree, high - low)
    presses = jnp.maximum(-push.charge, push.discharge) > _NO_GAIN
    return _Use(
        net=jnp.where(charge >= discharge, _CHARGING, _DISCHARGING),
        trades=jnp.abs(charge - discharge) > _WASTE * size,
        burns=(waste > _MOST_WASTE) | (may_burn & (waste > _WASTE * size)),
        is_held_back=presses & (jnp.maximum(charge, discharge) <= _IDLE * size),
    )


def _earnings(market: Market) -> Array:
    """What a battery earns by taking in a unit of energy and giving it out at once."""
    return (market.price - market.wear) / market.discharging - market.price / market.charging


def _closing(market: Market, use: _Use, burns: Array, has_prices: Array) -> Array:
    """The directions to keep, where a battery burns and where it would begin to."""
    pays = (_earnings(market) > _NO_GAIN) & has_prices[:, None, None]
    pays &= (pays & burns).any(axis=-1, keepdims=True)

    def plan(state: tuple[Array, Array]) -> tuple[Array, Array]:
        # Were the plan independent of the state, XLA would make it before the loop, and so always.
        price = jnp.where(state[0].any(axis=-1, keepdims=True), market.price, 0.0)
        wanted = price_takers.directions(market._replace(price=price))
        direction = jnp.where(pays, jnp.where(wanted == _OPEN, use.net, wanted), by_flow)
        return jnp.zeros_like(pays), direction

    # A loop that runs once at most. Unlike a `cond`, it is skipped under `vmap` too.
    by_flow = jnp.where(burns, use.net, _OPEN)
    return jax.lax.while_loop(lambda state: state[0].any(), plan, (pays, by_flow))[1]


def _market(tree: Topology, problem: Problem, at: Unknowns) -> Market:
    low, high, cost = (
        _batteries(tree, array)
        for array in (problem.offers.low, problem.offers.high, problem.offers.cost)
    )
    terms = {name: x.reshape(cost.stored.shape) for name, x in problem.balances._asdict().items()}
    return Market(
        price=at.buses.node.p[:, tree.battery_bus],
        wear=cost.discharge,
        charge_power=-low.charge - high.charge,  # each bound at zero shows the other's loosening
        discharge_power=high.discharge + low.discharge,
        floor=low.stored,
        ceiling=high.stored,
        **terms,
    )


def _closed(tree: Topology, problem: Problem, direction: Array) -> Problem:
    """A closed direction keeps the room around zero that every bound has."""
    offers = problem.offers
    no_charge, no_discharge = _forbidden(tree, direction)
    low = jnp.where(no_charge, -offers.high, offers.low)
    high = jnp.where(no_discharge, -offers.low, offers.high)
    return problem._replace(offers=offers._replace(low=low, high=high))


def _penalised(tree: Topology, problem: Problem, direction: Array) -> Problem:
    no_charge, no_discharge = _forbidden(tree, direction)
    penalty = jnp.where(no_charge, -_PENALTY, jnp.where(no_discharge, _PENALTY, 0.0))
    return problem._replace(offers=problem.offers._replace(cost=problem.offers.cost + penalty))


def _forbidden(tree: Topology, direction: Array) -> tuple[Array, Array]:
    """`[horizon, offer]`: the charges that are closed, and the discharges."""
    count, flat = tree.battery_bus.size, jax.lax.collapse(direction, 1)
    others = len(tree.offer_bus) - 3 * count
    return (
        jnp.pad(flat == _DISCHARGING, [(0, 0), (others, 2 * count)]),
        jnp.pad(flat == _CHARGING, [(0, 0), (others + count, count)]),
    )


def _batteries(tree: Topology, per_offer: Array) -> Battery:
    own = per_offer[:, -3 * tree.battery_bus.size :]
    return Battery(*jnp.unstack(own.reshape(len(own), 3, *tree.battery_bus.shape), axis=1))


def _where(flag: Array, chosen: Any, other: Any) -> Any:
    """Choose between two records, for each horizon."""

    def choose(x: Any, y: Any) -> Any:
        rank = max(jnp.ndim(x), jnp.ndim(y))
        return x if x is y else jnp.where(jnp.expand_dims(flag, range(1, rank)), x, y)

    return jax.tree.map(choose, chosen, other)
