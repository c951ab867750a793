"""The gradient and the Hessian of the Lagrangian, added up part by part."""

from ldfjax.solver.arithmetic import Real, maximum, where
from ldfjax.solver.kernel.tables import Table
from ldfjax.solver.kernel.three_phase.opf.factors import first_entry
from ldfjax.solver.kernel.three_phase.opf.forest import (
    ON_VOLTAGE,
    Forest,
    count_entries,
    count_indices,
)
from ldfjax.solver.kernel.three_phase.opf.work import Work
from ldfjax.solver.models.three_phase.opf import draws, limits
from ldfjax.solver.models.three_phase.opf.attempts import Errors, Trade
from ldfjax.solver.phasors import (
    Block,
    Phasor,
    apply,
    apply_transposed,
    block_plus,
    compose,
    diagonal,
    minus,
    plus,
    scaled,
    transpose,
)


def add_network(forest: Forest, work: Work, width: Real, zero: Real) -> None:
    """Begin anew with the equations, for the legs on their sides and kinks of this `width`."""
    unknowns, residual, _ = work.vectors
    for entry in range(count_entries(forest)):
        work.matrix[entry] = diagonal(zero, zero)
    for index in range(count_indices(forest) + 1):
        residual[index] = Phasor(zero, zero)
    for wire in range(len(forest.emf_row)):
        residual[forest.emf_row[wire]] = work.emf[wire]
    for i in range(len(forest.coupling_row)):
        row, column, block = forest.coupling_row[i], forest.coupling_column[i], work.couplings[i]
        residual[row] = plus(residual[row], apply(block, unknowns[column]))
        residual[column] = plus(residual[column], apply_transposed(block, unknowns[row]))
        _add(work.matrix, forest.coupling_place[i], block, 1.0)
    for leg in range(len(forest.leg_curve)):
        _add_leg(forest, work, leg, width, zero)


def across(forest: Forest, values: Table[Phasor], leg: int, first: int = 0) -> Phasor:
    """A leg's voltage, or from `first=2` its multipliers' difference."""
    return minus(
        values[forest.leg_ends[4 * leg + first]], values[forest.leg_ends[4 * leg + first + 1]]
    )


def rated_admittance(forest: Forest, work: Work, leg: int) -> Phasor:
    feed = _feed_of(forest, leg)
    if feed < 0:
        return work.legs.demand[leg]
    return apply(work.feeds[feed], work.vectors.unknowns[forest.feed_column[feed]])


def _feed_of(forest: Forest, leg: int) -> int:
    """It is negative for a load."""
    return leg - (len(forest.leg_curve) - len(forest.feed_column))


def _add_leg(forest: Forest, work: Work, leg: int, width: Real, zero: Real) -> None:
    (unknowns, residual, _), curve = work.vectors, forest.leg_curve[leg]
    voltage, dual = across(forest, unknowns, leg, 0), across(forest, unknowns, leg, 2)
    feed, per_kv = _feed_of(forest, leg), forest.leg_per_kv[leg]
    rated, block, column = (
        rated_admittance(forest, work, leg),
        diagonal(zero, zero),
        count_indices(forest),
    )
    if feed >= 0:
        block, column = work.feeds[feed], forest.feed_column[feed]
    size, extras = draws.size_of(voltage) * per_kv, forest.curve_extras[curve]
    shares = draws.response(work.bands[curve], size, work.legs.side[leg], width, extras)
    linear = draws.linearise(rated, shares, voltage, dual, work.legs.tilt[leg].value, per_kv)
    work.legs.tilt[leg] = linear.tilt

    by_output, slope = compose(linear.by_rated, block), apply_transposed(linear.by_voltage, dual)
    residual[column] = plus(residual[column], apply_transposed(by_output, dual))
    for end in range(2):
        row, sign = forest.leg_ends[4 * leg + end], 1.0 - 2.0 * end
        residual[row] = plus(residual[row], scaled(slope, sign))
        row = forest.leg_ends[4 * leg + 2 + end]
        residual[row] = plus(residual[row], scaled(linear.current, sign))
    _stamp(forest, work.matrix, 4 * leg, linear.worth_by_voltage)
    _stamp(forest, work.matrix, 4 * leg + 1, linear.by_voltage)
    _stamp(forest, work.matrix, 4 * leg + 2, compose(linear.worth_by_both, block))
    _stamp(forest, work.matrix, 4 * leg + 3, by_output)


def _stamp(forest: Forest, matrix: Table[Block], group: int, block: Block) -> None:
    for i in range(forest.stamp_start[group], forest.stamp_start[group + 1]):
        _add(matrix, forest.stamp_place[i], block, forest.stamp_sign[i])


def _add(matrix: Table[Block], place: int, block: Block, sign: float) -> None:
    entry = place >> 1
    matrix[entry] = block_plus(matrix[entry], transpose(block) if place & 1 else block, sign)


def add_costs(forest: Forest, work: Work, weight: Real, zero: Real) -> Trade:
    unknowns, residual, _ = work.vectors
    power, turnover = zero, zero
    for i in range(len(forest.offer_column)):
        column, offer = forest.offer_column[i], work.offers[i]
        (p, q), cost, curve = (
            unknowns[column],
            scaled(offer.cost, weight),
            scaled(offer.curvature, weight),
        )
        residual[column] = plus(residual[column], plus(cost, Phasor(curve.re * p, curve.im * q)))
        top = first_entry(forest, column >> 1)
        work.matrix[top] = block_plus(work.matrix[top], diagonal(curve.re, curve.im), 1.0)
        if i > 0:  # no equation determines it, so its pivot's multiplier is held at zero
            work.matrix[top + 2] = diagonal(zero - 1.0, zero - 1.0)
        power = power + (0.5 * (abs(p) + abs(q)))
        turnover = turnover + (
            abs(cost.re * p) + abs(cost.im * q) + 0.5 * (curve.re * p * p + curve.im * q * q)
        )
    return Trade(power, turnover)


def regularise(forest: Forest, work: Work, curvature: Real) -> None:
    """The generators are all the freedom that there is, so enough of this makes any step convex."""
    for i in range(1, len(forest.offer_column)):
        top = first_entry(forest, forest.offer_column[i] >> 1)
        work.matrix[top] = block_plus(work.matrix[top], diagonal(curvature, curvature), 1.0)


def read_gauge(forest: Forest, work: Work, values: Table[Phasor], gauge: int, zero: Real) -> Phasor:
    total = Phasor(zero, zero)
    for term in range(forest.term_start[gauge], forest.term_start[gauge + 1]):
        total = plus(total, apply(work.terms[term], values[forest.term_column[term]]))
    return total


def add_force(forest: Forest, work: Work, values: Table[Phasor], gauge: int, force: Phasor) -> None:
    for term in range(forest.term_start[gauge], forest.term_start[gauge + 1]):
        column = forest.term_column[term]
        values[column] = plus(values[column], apply_transposed(work.terms[term], force))


def add_curvature(forest: Forest, work: Work, gauge: int, curvature: Block) -> None:
    first, pair = forest.term_start[gauge], forest.pair_start[gauge]
    for term in range(first, forest.term_start[gauge + 1]):
        right = compose(curvature, work.terms[term])
        for other in range(first, term + 1):
            hit, product = forest.pair_entry[pair], compose(transpose(work.terms[other]), right)
            work.matrix[hit] = block_plus(work.matrix[hit], product, 1.0)
            pair += 1


def local_limit(forest: Forest, work: Work, limit: int, gauge: Phasor) -> limits.Local:
    form, at = forest.limit_form, 4 * limit
    own = limits.Form(form[at], form[at + 1], form[at + 2], form[at + 3])
    return limits.local(own, work.limits.bound[limit], gauge)


def limit_scale(forest: Forest, limit: int, power: Real, zero: Real) -> Real:
    return forest.limit_scale[limit] * (
        zero + 1.0 if forest.limit_kind[limit] == ON_VOLTAGE else power
    )


def errors_of(
    forest: Forest, values: Table[Phasor], power: Real, money: Real, zero: Real
) -> Errors:
    """The equations' residuals lie in the multipliers' rows, and the other way round."""
    primal, dual, total = zero, zero, zero
    for k in range(len(forest.parent)):
        of_dual, of_primal = (
            _error(forest, values, 2 * k, power),
            _error(forest, values, 2 * k + 1, power),
        )
        primal, dual = maximum(primal, of_primal), maximum(dual, of_dual)
        total = total + (of_primal + of_dual)
    return Errors(primal, dual * power / money, where(total < 1e200, zero, 1e200))


def _error(forest: Forest, values: Table[Phasor], index: int, power: Real) -> Real:
    re, im = values[index]
    scale = forest.per_power[index] * power + forest.floor[index]
    return (abs(re) + abs(im)) * forest.weight[index] / scale
