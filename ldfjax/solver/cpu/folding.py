"""Folding as loops over buses, for Numba to compile."""

from ldfjax.solver import folding
from ldfjax.solver.arithmetic import Real, minimum, zeros_like
from ldfjax.solver.cones import crowd
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.tables import Table
from ldfjax.solver.cpu.work import Work
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.placeholders import Model
from ldfjax.solver.problem import BusUnknowns, Sides
from ldfjax.solver.triples import Triple, plus


def fold(model: Model, tree: Forest, work: Work, zero: Real) -> Real:
    """Make the core's data, and give the least `folding.room`."""
    (data, fixed, behind, _), core, count = work.whole, len(tree.parent), len(tree.anchor)
    for i in range(count):
        fixed[i] = Triple(data[i].demand_p, data[i].demand_q, zero)
    for i in range(count - 1, core - 1, -1):
        fixed[tree.whole_parent[i]] = plus(fixed[tree.whole_parent[i]], fixed[i])

    for i in range(core):
        behind[i] = Sides(data[i].v_low, data[i].v_high)  # for now, the tightest bounds
    for i in range(core, count):
        flow, anchor = fixed[i], tree.anchor[i]
        fall = fixed[tree.whole_parent[i]].v + folding.fall(data[i], flow)
        fixed[i], behind[i] = Triple(flow.p, flow.q, fall), folding.anchor_bounds(data[i], fall)
        behind[anchor] = folding.tighter(behind[anchor], behind[i])

    room = zero + 1.0
    for i in range(core, count):
        tightest = behind[tree.anchor[i]]
        room = minimum(room, folding.room(data[i], fixed[i], tightest))
        behind[i] = folding.behind(behind[i], tightest)
    for i in range(core):
        work.buses.data[i] = model.with_folded(data[i], fixed[i], behind[i])
        behind[i] = folding.behind(Sides(data[i].v_low, data[i].v_high), behind[i])
        work.buses.crowd[i] = crowd.alone(zero)
    return room


def count(tree: Forest, work: Work, point: Table[BusPoint]) -> None:
    """Find the crowd of bounds on each `v` that has more than its own."""
    total, behind = work.buses.crowd, work.whole.behind
    for i in tree.crowded:
        total[i] = crowd.member(point[i].voltage.slack, behind[i])
    for i in range(len(tree.parent), len(tree.anchor)):
        anchor = tree.anchor[i]
        here = crowd.member(point[anchor].voltage.slack, behind[i])
        total[anchor] = crowd.join(total[anchor], here)


def unfold(tree: Forest, work: Work, barrier: Real) -> None:
    """Make every bus's `answer` from the core's `end`."""
    (data, fixed, behind, answer), end, core = work.whole, work.buses.end, len(tree.parent)
    count(tree, work, end)
    for i in range(core):
        u, w, _, flow_price = newton.bus_unknowns(data[i], end[i])
        price = crowd.multipliers(end[i].voltage, work.buses.crowd[i], behind[i])
        answer[i] = BusUnknowns(u, w, price, flow_price)
    for i in range(core, len(tree.anchor)):
        anchor = tree.anchor[i]
        price = crowd.multipliers(end[anchor].voltage, work.buses.crowd[anchor], behind[i])
        fixed[i], behind[i] = Triple(fixed[i].p, fixed[i].q, price.low - price.high), price
    zero = zeros_like(barrier)
    for i in range(len(tree.anchor) - 1, core - 1, -1):
        parent = tree.whole_parent[i]
        fixed[parent] = plus(fixed[parent], Triple(zero, zero, fixed[i].v))
    for i in range(core, len(tree.anchor)):
        above = answer[tree.whole_parent[i]].node
        answer[i] = folding.unfold(data[i], fixed[i], behind[i], above, barrier)
