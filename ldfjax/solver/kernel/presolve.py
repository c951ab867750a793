"""Presolve and postsolve as loops over buses. The kept buses come first."""

from ldfjax.solver.arithmetic import Real, minimum, zeros_like
from ldfjax.solver.constraints import aggregate
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm import presolve as rules
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.tables import Table
from ldfjax.solver.kernel.work import Work
from ldfjax.solver.models import Model
from ldfjax.solver.problem import BusUnknowns, Sides
from ldfjax.solver.triples import Triple, plus


def presolve(model: Model, forest: Forest, work: Work, zero: Real) -> Real:
    """Make the kept buses' data, and give the least margin at a removed bus's limits."""
    (data, fixed, offset, _), parent = work.whole, forest.whole_parent
    kept, count = len(forest.parent), len(forest.representative)
    for i in range(count):
        fixed[i] = Triple(data[i].demand_p, data[i].demand_q, zero)
    for i in range(count - 1, kept - 1, -1):
        fixed[parent[i]] = plus(fixed[parent[i]], fixed[i])

    for i in range(kept):
        offset[i] = Sides(data[i].v_low, data[i].v_high)  # for now, the tightest bounds
    for i in range(kept, count):
        flow, into = fixed[i], forest.representative[i]
        fall = fixed[parent[i]].v + rules.fall(model, data[i], flow)
        fixed[i], offset[i] = Triple(flow.p, flow.q, fall), rules.shifted_bounds(data[i], fall)
        offset[into] = rules.tighter(offset[into], offset[i])

    margin = zero + 1.0
    for i in range(kept, count):
        tightest = offset[forest.representative[i]]
        margin = minimum(margin, rules.margin(data[i], fixed[i], tightest))
        offset[i] = rules.offset(offset[i], tightest)
    for i in range(kept):
        work.buses.data[i] = rules.presolved(data[i], fixed[i], offset[i])
        offset[i] = rules.offset(Sides(data[i].v_low, data[i].v_high), offset[i])
        work.buses.aggregate[i] = aggregate.single(zero)
    return margin


def aggregate_bounds(model: Model, forest: Forest, work: Work, point: Table[BusPoint]) -> None:
    """Sum over the bounds on each `v` that has more than its own."""
    if not model.HAS_PRESOLVE:  # all that it removes are idle leaves, which have no bounds
        return
    total, offset = work.buses.aggregate, work.whole.offset
    for i in range(len(forest.parent), len(forest.representative)):
        into = forest.representative[i]
        if forest.whole_parent[i] == into:  # start from its own
            total[into] = aggregate.term(point[into].voltage.slack, offset[into])
    for i in range(len(forest.parent), len(forest.representative)):
        into = forest.representative[i]
        total[into] = aggregate.add(
            total[into], aggregate.term(point[into].voltage.slack, offset[i])
        )


def postsolve(model: Model, forest: Forest, work: Work, barrier: Real) -> None:
    """Make every bus's `answer` from the kept buses' `best` point."""
    (data, fixed, offset, answer), best, parent = work.whole, work.buses.best, forest.whole_parent
    kept, count, zero = len(forest.parent), len(forest.representative), zeros_like(barrier)
    aggregate_bounds(model, forest, work, best)
    for i in range(kept):
        u, w, _, rating_dual = newton.bus_unknowns(data[i], best[i])
        dual = aggregate.duals(best[i].voltage, work.buses.aggregate[i], offset[i])
        answer[i] = BusUnknowns(u, w, dual, rating_dual)
    for i in range(kept, count):
        into = forest.representative[i]
        dual = aggregate.duals(best[into].voltage, work.buses.aggregate[into], offset[i])
        fixed[i], offset[i] = Triple(fixed[i].p, fixed[i].q, dual.low - dual.high), dual
    for i in range(count - 1, kept - 1, -1):
        fixed[parent[i]] = plus(fixed[parent[i]], Triple(zero, zero, fixed[i].v))
    for i in range(kept, count):
        above = answer[parent[i]].node
        answer[i] = rules.postsolve(model, data[i], fixed[i], offset[i], above, barrier)
