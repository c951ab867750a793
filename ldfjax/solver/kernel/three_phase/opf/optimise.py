"""Mehrotra's predictor-corrector method for the three-phase optimal power flow."""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, where
from ldfjax.solver.kernel.tables import Table, interrupted, lanes_set, lay_out, load, select, store
from ldfjax.solver.kernel.three_phase.opf import assembly, factors, sides
from ldfjax.solver.kernel.three_phase.opf.forest import (
    ON_INVERTER,
    ON_OUTPUT,
    Forest,
    count_gauges,
    count_indices,
)
from ldfjax.solver.kernel.three_phase.opf.work import (
    Work,
    count_numbers,
    lay_out_work,
    load_problem,
    refresh,
)
from ldfjax.solver.models.three_phase.opf import attempts, draws, limits, settings, step_policy
from ldfjax.solver.models.three_phase.opf.answer import Ending, Multiplier
from ldfjax.solver.models.three_phase.opf.attempts import Barrier, Progress
from ldfjax.solver.models.three_phase.opf.limits import Aim, Point, Step
from ldfjax.solver.models.three_phase.opf.problem import Scales
from ldfjax.solver.models.three_phase.opf.step_policy import Reach
from ldfjax.solver.packing import PhaseOptimiseInputs, PhaseOptimiseOutputs, numbers_in
from ldfjax.solver.phasors import Phasor, diagonal, plus, scaled
from ldfjax.solver.problem import FAR


class Slacks(NamedTuple):
    point: Table[Point]
    step: Table[Step]
    penalty: Table[Real]
    warm_dual: Table[Real]
    answer: Table[Multiplier]


class Given(NamedTuple):
    scales: Table[Scales]


def numbers(model: Any, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    own = len(forest.limit_kind) * numbers_in(Slacks) + len(forest.jump_leg) * numbers_in(
        sides.Jumps
    )
    return count_numbers(forest) + own + numbers_in(Given)


def run(
    model: Any,
    forest: Forest,
    inputs: PhaseOptimiseInputs,
    outputs: PhaseOptimiseOutputs,
    memory: int,
    zero: Real,
    width: int,
    max_iterations: int,
) -> None:
    """Solve the scenarios of `inputs` in groups of `width`, with `memory` as scratch."""
    count, every_lane = len(forest.limit_kind), (1 << width) - 1
    work, memory = lay_out_work(model, forest, memory, zero)
    slacks, memory = lay_out(Slacks, model, memory, count, zero)
    jumps, memory = lay_out(sides.Jumps, model, memory, len(forest.jump_leg), zero)
    given, memory = lay_out(Given, model, memory, 1, zero)
    for first in range(0, len(outputs.unknowns), width):
        load_problem(forest, work, inputs, first, width)
        load(work.vectors.unknowns, count_indices(forest), inputs.unknowns, first, width)
        refresh(slacks.penalty, count, inputs.penalties, first, width)
        refresh(slacks.warm_dual, count, inputs.duals, first, width)
        load(given.scales, 1, inputs.scales, first, width)

        scales = given.scales[0]
        at = _iterate(forest, work, slacks, jumps, scales, zero, max_iterations)
        for limit in range(count):
            scale = assembly.limit_scale(forest, limit, at.aims.power, zero)
            slacks.answer[limit] = limits.multiplier(
                slacks.point[limit], work.limits.bound[limit], scale * scale / at.aims.money
            )
        is_smoothed = where(at.aims.barrier <= scales.barrier, 1.0, zero)
        work.ending[0] = Ending(
            at.status, at.pace.iterations, is_smoothed, at.aims.power, at.aims.money
        )

        store(
            work.vectors.unknowns, count_indices(forest), outputs.unknowns, first, width, every_lane
        )
        store(slacks.answer, count, outputs.multipliers, first, width, every_lane)
        store(work.legs.side, len(forest.leg_curve), outputs.sides, first, width, every_lane)
        store(work.ending, 1, outputs.ending, first, width, every_lane)


def _iterate(
    forest: Forest,
    work: Work,
    slacks: Slacks,
    jumps: sides.Jumps,
    given: Scales,
    zero: Real,
    max_iterations: int,
) -> Progress:
    """Bring every lane to its end. One that has ended keeps its point."""
    at, residual = attempts.beginning(given), work.vectors.residual
    while not interrupted(zero):
        if lanes_set(at.stage < attempts.LINEAR):
            _start_unknowns(forest, work, slacks, at, zero)
            releases = (at.pace.iterations < 1.0) | attempts.is_restoration(at)
            sides.start(forest, work, jumps, at.stage < attempts.LINEAR, releases, zero)
            stage = where(at.attempt < attempts.COLD, attempts.FRESH, zero + attempts.LINEAR)
            at = attempts.with_stage(at, attempts.NEW, stage)
        if lanes_set(attempts.is_at(at, attempts.FRESH)):
            _start_limits(forest, work, slacks, at, given, zero)
            at = attempts.with_stage(at, attempts.FRESH, zero + attempts.UNDER_WAY)

        holds = sides.choose(forest, work, jumps, at, zero)
        assembly.add_network(forest, work, at.pace.width, zero)
        trade = assembly.add_costs(
            forest, work, where(attempts.is_restoration(at), zero, 1.0), zero
        )
        sums = _add_limits(forest, work, slacks, at, zero)
        errors = assembly.errors_of(forest, residual, at.aims.power, at.aims.money, zero)
        aims, counts = (
            attempts.aims_of(at, given, trade, sums),
            attempts.is_at(at, attempts.UNDER_WAY),
        )
        judged, restarts = attempts.judged(at, given, aims, errors, sums, max_iterations)
        at = select(counts, judged, at)
        restarts = counts & attempts.is_running(at) & (restarts | holds)
        at = select(restarts, attempts.next_attempt(at, given, holds), at)
        if not lanes_set(attempts.is_running(at)):
            break

        assembly.regularise(forest, work, step_policy.primal_regularisation(at))
        moves = step_policy.may_step(at, factors.factorise(forest, work.matrix, work.pivots, zero))
        aim, reach = Aim(zero, zero), Reach(zero, zero, zero, zero, zero)
        for is_corrector in range(2):
            if is_corrector:
                aim = step_policy.centring(at, sums, errors, reach)
            reach = _find_step(forest, work, slacks, aim, zero)
        _take_step(forest, work, slacks, moves, step_policy.lengths(at, reach))
        at = step_policy.stepped(at, aim, moves)
    return at


def _start_unknowns(forest: Forest, work: Work, slacks: Slacks, at: Progress, zero: Real) -> None:
    unknowns, is_new, is_cold = (
        work.vectors.unknowns,
        at.stage < attempts.LINEAR,
        at.attempt >= attempts.COLD,
    )
    for index in range(count_indices(forest)):
        unknowns[index] = select(is_new & is_cold, Phasor(zero, zero), unknowns[index])
    for i in range(1, len(forest.offer_column)):
        column, offer = forest.offer_column[i], work.offers[i]
        unknowns[column] = select(is_new, select(is_cold, offer.cold, offer.warm), unknowns[column])
    for limit in range(len(forest.limit_kind)):
        slacks.point[limit] = select(is_new, limits.idle(zero), slacks.point[limit])
    _forget_tilts(forest, work, is_new, zero)


def _forget_tilts(forest: Forest, work: Work, forgets: Flag, zero: Real) -> None:
    none = draws.Tilt(zero + draws.NO_TILT, zero, Phasor(zero, zero))
    for leg in range(len(forest.leg_curve)):
        work.legs.tilt[leg] = select(forgets, none, work.legs.tilt[leg])


def _start_limits(
    forest: Forest, work: Work, slacks: Slacks, at: Progress, given: Scales, zero: Real
) -> None:
    is_fresh, barrier = attempts.is_at(at, attempts.FRESH), attempts.first_barrier(at, given)
    for gauge in range(count_gauges(forest)):
        value = assembly.read_gauge(forest, work, work.vectors.unknowns, gauge, zero)
        for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
            here, kind = assembly.local_limit(forest, work, limit, value), forest.limit_kind[limit]
            scale = assembly.limit_scale(forest, limit, at.aims.power, zero)
            own, penalty = barrier * forest.limit_weight[limit], slacks.penalty[limit]
            cold = settings.FIRST_SLACK / maximum(1.0 / scale, abs(here.curvature))
            warm = limits.warm_slack(slacks.warm_dual[limit], scale, at.aims.money, own)
            least = where(at.attempt < attempts.COLD, minimum(warm, cold), cold)
            if kind == ON_OUTPUT:  # it starts within its bounds, and stays there
                least = zero
            if (
                kind < ON_INVERTER
            ):  # restoration softens a hard limit, and has no use for a soft one
                price = where(penalty < FAR, settings.GAP, zero + 1.0) * at.aims.money / scale
                penalty = where(attempts.is_restoration(at), price, penalty)
            point = limits.first_point(here.value, least, penalty, own)
            slacks.point[limit] = select(is_fresh, point, slacks.point[limit])
    _forget_tilts(forest, work, is_fresh, zero)


def _add_limits(forest: Forest, work: Work, slacks: Slacks, at: Progress, zero: Real) -> Barrier:
    error, gap, degree, least, most, penalties, force = (
        zero,
        zero,
        zero,
        zero + 1e200,
        zero,
        zero,
        zero,
    )
    regularisation = step_policy.dual_regularisation(at)
    for gauge in range(count_gauges(forest)):
        value = assembly.read_gauge(forest, work, work.vectors.unknowns, gauge, zero)
        gradient, hessian = Phasor(zero, zero), diagonal(zero, zero)
        for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
            here, point = assembly.local_limit(forest, work, limit, value), slacks.point[limit]
            scale, weight = (
                assembly.limit_scale(forest, limit, at.aims.power, zero),
                forest.limit_weight[limit],
            )
            # An output's own bounds may lie so close that their multipliers are huge, and cancel.
            counted = zero if forest.limit_kind[limit] == ON_OUTPUT else scale
            stiffness = limits.stiffness(point, regularisation * counted * counted)
            work.limits.local[limit], work.limits.stiffness[limit] = here, stiffness
            slacks.step[limit] = Step(zero, zero, zero, zero)
            gradient = plus(gradient, scaled(here.gradient, point.dual))
            hessian = limits.hessian(hessian, here, point.dual, stiffness)

            is_soft, first = limits.is_soft(point), point.slack * point.dual
            second, inverse = where(is_soft, point.excess * point.spare, first), 1.0 / weight
            room = scale + (point.slack + point.excess)
            error = maximum(error, abs(limits.residual(point, here)) / room)
            gap = gap + (first + point.excess * point.spare)
            degree = degree + (where(is_soft, 2.0 * weight, zero + weight))
            least = minimum(least, minimum(first, second) * inverse)
            most = maximum(most, maximum(first, second) * inverse)
            penalties = penalties + (point.excess * (point.dual + point.spare))
            force = maximum(force, where(is_soft, 0.0, point.dual * counted))
        assembly.add_force(forest, work, work.vectors.residual, gauge, gradient)
        assembly.add_curvature(forest, work, gauge, hessian)
    return Barrier(error, gap, degree, least, most, penalties, force)


def _find_step(forest: Forest, work: Work, slacks: Slacks, aim: Aim, zero: Real) -> Reach:
    """Newton's step towards a point of the central path, corrected by the one in the tables."""
    _, residual, step = work.vectors
    for index in range(count_indices(forest)):
        step[index] = scaled(residual[index], -1.0)
    for gauge in range(count_gauges(forest)):
        force = Phasor(zero, zero)
        for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
            here, shift = (
                work.limits.local[limit],
                _right_side(forest, work, slacks, limit, aim).shift,
            )
            force = plus(force, scaled(here.gradient, -shift * work.limits.stiffness[limit]))
        assembly.add_force(forest, work, step, gauge, force)
    factors.solve(forest, work.matrix, work.pivots, step, zero)

    primal, dual, by_primal, by_dual, by_both = zero, zero, zero, zero, zero
    for gauge in range(count_gauges(forest)):
        change = assembly.read_gauge(forest, work, step, gauge, zero)
        for limit in range(forest.limit_start[gauge], forest.limit_start[gauge + 1]):
            point, right = slacks.point[limit], _right_side(forest, work, slacks, limit, aim)
            by = limits.step(
                point, work.limits.local[limit], work.limits.stiffness[limit], right, change
            )
            slacks.step[limit] = by
            own_primal, own_dual = limits.inverse_lengths(point, right, by)
            primal, dual = maximum(primal, own_primal), maximum(dual, own_dual)
            by_primal = by_primal + (by.slack * point.dual + by.excess * point.spare)
            by_dual = by_dual + (by.dual * (point.slack - point.excess))
            by_both = by_both + (by.dual * (by.slack - by.excess))
    return Reach(primal, dual, by_primal, by_dual, by_both)


def _right_side(forest: Forest, work: Work, slacks: Slacks, limit: int, aim: Aim) -> limits.Right:
    own = Aim(aim.barrier * forest.limit_weight[limit], aim.correction)
    return limits.right_side(slacks.point[limit], work.limits.local[limit], slacks.step[limit], own)


def _take_step(
    forest: Forest, work: Work, slacks: Slacks, moves: Flag, lengths: tuple[Real, Real]
) -> None:
    (unknowns, _, step), (primal, dual) = work.vectors, lengths
    for index in range(count_indices(forest)):
        moved = plus(unknowns[index], scaled(step[index], dual if index & 1 else primal))
        unknowns[index] = select(moves, moved, unknowns[index])
    for leg in range(len(forest.leg_curve)):
        tilt = draws.moved(work.legs.tilt[leg], assembly.across(forest, step, leg, 0), primal)
        work.legs.tilt[leg] = select(moves, tilt, work.legs.tilt[leg])
    for limit in range(len(forest.limit_kind)):
        point = limits.moved(slacks.point[limit], slacks.step[limit], primal, dual)
        slacks.point[limit] = select(moves, point, slacks.point[limit])
