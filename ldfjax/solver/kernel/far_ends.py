"""The steps of `ipm.far_end` on scratch memory. `k` is the far end of bus `i`.

Going up, a far end takes what its bus has been sent and leaves its own term in that place, for the
line. Going down, it turns the line's step into the bus's. So the sweeps need not know of it.
"""

from ldfjax.solver.arithmetic import Flag, Real, anywhere, zeros_like
from ldfjax.solver.constraints import rating
from ldfjax.solver.constraints.rating import DiscRhs, slope_of
from ldfjax.solver.ipm import certificates, far_end, newton, starts
from ldfjax.solver.ipm.newton import BusResidual, Centring, Lengths, StepSize
from ldfjax.solver.ipm.residuals import Residuals
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.tables import select
from ldfjax.solver.kernel.work import Work, above
from ldfjax.solver.kkt import bare_rating, blocks
from ldfjax.solver.kkt.blocks import RatingBlock, Step
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Farkas, Terms
from ldfjax.solver.triples import Pair, Triple, nothing, plus


def of(model: Model, forest: Forest, i: int) -> int:
    """The bus's far end, or −1."""
    return forest.far_end[i] if model.HAS_LOSSES and len(forest.far_end) > 0 else -1


def line_node(work: Work, i: int, k: int) -> Triple:
    node = work.buses.point[i].node
    return far_end.line_node(work.ends.point[k], node) if k >= 0 else node


def fold(model: Model, forest: Forest, work: Work) -> None:
    """Close up the given rows of data. A bus never moves to a later row."""
    data = work.whole.data
    for i in _folded_buses(model, forest):
        k = forest.far_end[i]
        if k >= 0:
            row = forest.given_row[i]
            data[row], work.ends.data[k] = far_end.fold(data[forest.near_row[k]], data[row])
            work.ends.limit[k] = far_end.limit_of(model, work.ends.data[k])
    for i in _folded_buses(model, forest):
        data[i] = data[forest.given_row[i]]


def fold_start(model: Model, forest: Forest, work: Work, barrier: Real) -> None:
    """Likewise those of a warm start, and start the far ends from it."""
    given, ends = work.whole.answer, work.ends
    for i in _folded_buses(model, forest):
        k = forest.far_end[i]
        if k >= 0:
            end, near, far = ends.data[k], given[forest.near_row[k]], given[forest.given_row[i]]
            limit = rating.squared_limit(end.limit, slope_of(model, end), far.node.v, 0.0 * barrier)
            point = starts.warm_bus(end, limit, far, barrier, forest.voltage_weight)
            ends.point[k] = far_end.of_points(near.node, point)
            given[forest.given_row[i]] = far_end.fold_unknowns(near, far)
    for i in _folded_buses(model, forest):
        given[i] = given[forest.given_row[i]]


def unfold(model: Model, forest: Forest, work: Work, barrier: Real) -> None:
    """Spread the answer over the given rows."""
    (data, _, _, answer), ends, buses = work.whole, work.ends, _folded_buses(model, forest)
    for i in range(len(buses) - 1, -1, -1):
        answer[forest.given_row[i]] = answer[i]
    for i in buses:
        k = forest.far_end[i]
        if k >= 0:
            row, loose = forest.given_row[i], forest.voltage_weight * barrier
            folded = data[i], ends.data[k], answer[row], ends.best[k]
            answer[forest.near_row[k]], answer[row] = far_end.unfold_unknowns(model, *folded, loose)


def begin(model: Model, forest: Forest, work: Work, is_cold: Flag, barrier: Real) -> None:
    ends = work.ends
    for k in _ends(model, forest):
        cold = starts.cold_bus(ends.data[k], zeros_like(barrier), barrier, forest.voltage_weight)
        ends.point[k] = select(is_cold, far_end.of_points(cold.node, cold), ends.point[k])


def keep(model: Model, forest: Forest, work: Work, chosen: Flag) -> None:
    for k in _ends(model, forest):
        work.ends.best[k] = select(chosen, work.ends.point[k], work.ends.best[k])


def equations(model: Model, work: Work, i: int, k: int, line: Terms, response: Real) -> Terms:
    ends, node = work.ends, work.buses.point[i].node
    point, after = ends.point[k], nothing(response)
    before = Pair(-response * point.price.p, -response * point.price.q)
    if _draws(work, k):
        end = ends.data[k]
        before = Pair(end.demand_p + before.p, end.demand_q + before.q)
        after = model.demand(end.parameters, node)
    terms, residual = far_end.equations(ends.limit[k], point, node, line, before, after)
    ends.residual[k] = residual
    return terms


def measure(model: Model, work: Work, i: int, k: int, response: Real) -> Residuals:
    """Once `equations` has found the residual."""
    ends, (u, w, _, _) = work.ends, work.buses.point[i]
    point, concavity = ends.point[k], zeros_like(response)
    if _draws(work, k):
        concavity = model.concavity(ends.data[k].parameters, u, w)
    ends.scaling[k] = scaling = rating.scale(point.rating)
    return far_end.residuals(point, scaling, ends.residual[k], concavity, response)


def certify(model: Model, forest: Forest, work: Work, i: int, k: int) -> Farkas:
    """The terms of both buses. The `ν` between them leaves the near one no residual in `v`."""
    near, far = far_end.fold(work.buses.data[i], work.ends.data[k])
    at_near, at_far = far_end.as_points(work.buses.point[i], work.ends.point[k])
    none = BusResidual(nothing(near.limit), nothing(near.limit))
    first = near, at_near, above(forest, work, i), none, slope_of(model, near) > 0.0
    second = far, at_far, at_near.node, work.buses.residual[i], slope_of(model, far) > 0.0
    return certificates.add(certificates.of_bus(model, *first), certificates.of_bus(model, *second))


def stability(model: Model, work: Work, i: int, k: int, below: Triple) -> Triple:
    """Add the slope of the bus's own demand to that of the flows `below` it."""
    zero = zeros_like(below.p)
    own = _with_demand(model, work, i, k, blocks.diagonal(nothing(zero)), zero)
    return plus(below, Triple(own.pv, own.qv, zero))


def eliminate(model: Model, work: Work, i: int, k: int, own: Triple, min_curvature: Real) -> Real:
    """As `sweeps.eliminate`."""
    ends, block = work.ends, work.system.buses.block
    y = _with_demand(model, work, i, k, blocks.add(block[i], blocks.diagonal(own)), min_curvature)
    found = bare_rating.eliminate(y, _rating(work, k), min_curvature)
    ends.transfer[k], ends.pivot[k], block[i], inertia = found
    return inertia


def forward(work: Work, i: int, k: int, own: Step, rhs: DiscRhs) -> Step:
    """Carry the bus's `own` right-hand side through the rating, and give the line's."""
    ends, sent, at = work.ends, work.system.buses.rhs, _rating(work, k)
    node, residual = plus(own.node, sent[i]), ends.residual[k]
    rise = far_end.price_rise(ends.point[k], residual, rhs)
    ends.step[k], upward = bare_rating.forward(ends.transfer[k], ends.pivot[k], at, node, rise)
    sent[i] = nothing(rhs.p)
    return Step(far_end.condense_for_line(upward, at, residual, rhs), own.branch, own.rating)


def set_combined_rhs(work: Work, k: int, barrier: Real, centring: Centring) -> DiscRhs:
    scaling = work.ends.scaling[k]
    affine = rating.affine_rhs(scaling, barrier), far_end.as_step(work.ends.step[k])
    rhs = rating.combined_rhs(scaling, centring.barrier, *affine, centring.correction)
    work.ends.rhs[k] = rhs
    return rhs


def back(work: Work, i: int, k: int, barrier: Real, is_affine: bool) -> Lengths:
    """Finish the bus's step, and give one over the length at which it meets the rating."""
    ends, steps, at = work.ends, work.system.buses.step, _rating(work, k)
    inner, branch, eta = steps[i]
    step, node = bare_rating.back(ends.pivot[k], at, ends.step[k], inner)
    steps[i], ends.step[k] = Step(node, branch, eta), step
    rhs = rating.affine_rhs(ends.scaling[k], barrier) if is_affine else ends.rhs[k]
    return newton.flow_inverse_max_step(ends.scaling[k], rhs, far_end.as_step(step))


def advance(work: Work, i: int, k: int, size: StepSize) -> None:
    """Once the bus's voltage has."""
    ends, v = work.ends, work.buses.point[i].node.v
    by = ends.scaling[k], ends.rhs[k], ends.step[k], size
    ends.point[k] = far_end.advance(ends.limit[k], v, ends.point[k], *by)


def _with_demand(
    model: Model, work: Work, i: int, k: int, y: blocks.Block, min_curvature: Real
) -> blocks.Block:
    """A bus behind no impedance has the block of one with no branch."""
    if not _draws(work, k):
        return y
    u, w, _, _ = work.buses.point[i]
    return model.at_root(y, model.linearise(work.ends.data[k].parameters, u, w, u, min_curvature))


def _draws(work: Work, k: int) -> bool:
    return anywhere(work.ends.limit[k].draws > 0.0)


def _rating(work: Work, k: int) -> RatingBlock:
    return far_end.block(work.ends.limit[k], work.ends.point[k], work.ends.scaling[k])


def _folded_buses(model: Model, forest: Forest) -> range:
    """Every bus, or none if nothing is folded."""
    return range(len(forest.far_end) if model.HAS_LOSSES else 0)


def _ends(model: Model, forest: Forest) -> range:
    return range(len(forest.near_row) if model.HAS_LOSSES else 0)
