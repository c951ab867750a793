"""Charging once for an overload, on a line that has a soft rating at each end.

The overload is that of the more loaded end, but each end has an elastic offer of its own. So where
an answer pays for both, the less loaded end of every line gives up its rating, and the problem is
solved again. It takes the rating back if it then turns out to be the more overloaded. An end
without its rating has no multiplier, so the answer can be differentiated as the whole problem's.

Rarely the optimum overloads both ends just equally. The ends then take turns and neither answer is
optimal, so the solve has not converged.

Behind a tap the ends of a rating in current have different units, so they are compared in money.

Arrays are `[scenario, row]`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver import soft
from ldfjax.solver.constraints import rating
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in, pack, unpack
from ldfjax.solver.problem import FAR, Outcome, Problem, Topology, Unknowns
from ldfjax.solver.status import Status
from ldfjax.solver.sums import gather

Answer = tuple[Unknowns, Outcome]

_RESULTS = *Unknowns.__annotations__.values(), Outcome
_MOST_ROUNDS = 6
_ROUNDING = 1e-7  # of a rating and of a price
_UNPAID = 5e-7  # of a period's turnover: the most that the ends' turns may leave undecided


class _Search(NamedTuple):
    rounds: Array
    is_running: Array
    is_unrated: Array
    tables: list[Array]  # of the last answer


def charged_once(
    model: Model, topology: Topology, problem: Problem, solve: Callable[[Problem], Answer]
) -> Answer:
    if not len(topology.other_end):
        return solve(problem)
    limit, is_smoothed = problem.buses.limit, problem.barrier > 0
    price = soft.of_elastic(topology, problem.offers.cost, axis=-1)
    is_paired = (
        (topology.other_end != jnp.arange(len(topology.parent))) & (price > 0) & (limit < FAR)
    )

    periods = max(topology.battery_bus.shape[1], 1)

    def one_round(search: _Search) -> _Search:
        rounds, is_running, is_unrated, tables = search
        buses = problem.buses._replace(limit=jnp.where(is_unrated, FAR, limit))
        barrier = jnp.where(is_running, problem.barrier, jnp.inf)  # which ends a solve at once
        at, outcome = solve(problem._replace(buses=buses, barrier=barrier))
        # The multiplier of a limit that was replaced is per unit of that limit.
        dual = at.buses.rating_dual * jnp.where(is_unrated, limit / FAR, 1.0)
        at = at._replace(buses=at.buses._replace(rating_dual=dual))

        own, slight = price * excess(model, topology, problem, at), _ROUNDING * price * limit
        other = gather(own, topology.other_end)
        is_lesser = is_paired & jnp.where(
            jnp.abs(own - other) > jnp.maximum(slight, gather(slight, topology.other_end)),
            own < other,
            topology.parent == topology.other_end,
        )
        pays_twice = is_paired & (_times_paid(topology, dual, price) > 1 + _ROUNDING)
        # A smoothed answer always goes this way, since choosing would make it jump.
        gives_up = pays_twice | ((rounds == 0) & (is_smoothed | pays_twice.any(-1, keepdims=True)))
        is_worse = is_unrated & (own > jnp.maximum(other, 0.0) + slight)
        takes_over = gather(is_worse, topology.other_end) & (own > 0)
        following = (is_unrated & ~is_worse) | (gives_up & is_lesser) | takes_over
        unpaid = jnp.where(is_worse, own - jnp.maximum(other, 0.0), 0.0).sum(-1, keepdims=True)
        is_stuck = (rounds + 1 >= _MOST_ROUNDS) & ~is_smoothed & (unpaid > _UNPAID * periods)
        status = jnp.where(is_stuck, float(Status.NOT_CONVERGED), outcome.status)
        found = [pack(part) for part in (*at, outcome._replace(status=status))]
        tables = [
            jnp.where(is_running[..., None], *pair) for pair in zip(found, tables, strict=True)
        ]
        goes_on = (following != is_unrated).any(-1, keepdims=True) & (rounds + 1 < _MOST_ROUNDS)
        goes_on &= is_running & (outcome.status == float(Status.OK))
        return _Search(rounds + 1, goes_on, following, tables)

    # Under `shard_map` the state must vary over the same devices as the problem does.
    like: Any = sum(leaf[:, :1].sum(axis=1, keepdims=True) for leaf in jax.tree.leaves(problem))
    rows = len(topology.parent), len(topology.offer_bus), topology.battery_bus.size, 1
    shapes = [
        (len(like), numbers_in(kind), count) for kind, count in zip(_RESULTS, rows, strict=True)
    ]
    zero, tables = jnp.zeros_like(like), [jnp.zeros_like(like, shape=shape) for shape in shapes]
    first = _Search(zero, zero == 0, jnp.zeros_like(like, bool, limit.shape), tables)
    end = jax.lax.while_loop(lambda search: search.is_running.any(), one_round, first)
    *parts, outcome = map(unpack, _RESULTS, end.tables)
    return Unknowns(*parts), outcome


def is_settled(model: Model, topology: Topology, problem: Problem, at: Unknowns) -> Any:
    """Whether an answer pays once for the more overloaded end of every line, as it should."""
    if not len(topology.other_end):
        return True
    price = soft.of_elastic(topology, problem.offers.cost, axis=-1)
    paid = price * soft.of_elastic(topology, at.offers.output, axis=-1)
    own, slight = (
        price * excess(model, topology, problem, at),
        _ROUNDING * price * problem.buses.limit,
    )
    other_paid = gather(paid, topology.other_end)
    is_paired = (topology.other_end != jnp.arange(len(topology.parent))) & (price > 0)
    is_unpaid = own > jnp.maximum(paid, other_paid) + 2 * slight
    pays_twice = _times_paid(topology, at.buses.rating_dual, price) > 1 + 2 * _ROUNDING
    return ~jnp.any(is_paired & (is_unpaid | pays_twice), axis=-1)


def _times_paid(topology: Topology, dual: Array, price: Array) -> Array:
    """The multipliers of a line's two ends together, in penalties."""
    share = dual / jnp.where(price > 0, price, jnp.inf)
    return share + gather(share, topology.other_end)


def excess(model: Model, topology: Topology, problem: Problem, at: Unknowns) -> Array:
    """What each rating's elastic offer must give. It is negative within the rating."""
    bus, (p, q, _) = problem.buses, at.buses.branch
    v_above = gather(at.buses.node.v, topology.parent)
    allowed = rating.squared_limit(bus.limit, slope_of(model, bus), v_above, 0.0)
    return (p * p + q * q - allowed) / (2 * bus.limit)
