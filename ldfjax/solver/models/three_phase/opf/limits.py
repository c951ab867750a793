"""One limit `g(X) ≤ 0` on a gauge, in the interior-point method.

It has a slack `s` with the multiplier `z`. A soft one also has an excess `t`, whose multiplier `y`
is what `z` lacks of the penalty. Then `g + s − t = 0`, and on the central path `s z = t y = μ`. A
hard limit has `t = 0`, and the same formulas.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, maximum, minimum, sqrt, where, zeros_like
from ldfjax.solver.models.three_phase.opf import settings
from ldfjax.solver.models.three_phase.opf.answer import ABSENT, BINDING, BROKEN, LOOSE, Multiplier
from ldfjax.solver.phasors import Block, Phasor, block_plus, diagonal, dot, outer, squared_size
from ldfjax.solver.problem import FAR

_TINY = 1e-200


class Form(NamedTuple):
    """A limit bounds the gauge's size or one of its parts. The first three are 1 or 0."""

    of_size: Real
    of_re: Real
    of_im: Real
    sign: Real  # 1 for a ceiling, and −1 for a floor


class Local(NamedTuple):
    value: Real
    gradient: Phasor
    curvature: Real  # the same in every direction


class Point(NamedTuple):
    slack: Real
    dual: Real
    excess: Real
    spare: Real


class Step(NamedTuple):
    slack: Real
    dual: Real
    excess: Real
    bend: Real  # what the limit's curvature adds to its change


class Aim(NamedTuple):
    barrier: Real
    correction: Real  # the weight of the last step's second-order terms


def local(form: Form, bound: Real, gauge: Phasor) -> Local:
    """A size enters as `(|X|² − b²) / 2b`, which is smooth at zero and `|X| − b` to first order."""
    sign = where(form.sign * bound < FAR, form.sign, zeros_like(bound))
    inverse = form.of_size / (form.of_size * bound + (1.0 - form.of_size))
    size = 0.5 * (squared_size(gauge) * inverse + form.of_size * bound)
    value = sign * ((size + (form.of_re * gauge.re + form.of_im * gauge.im)) - bound)
    gradient = Phasor(
        sign * (inverse * gauge.re + form.of_re), sign * (inverse * gauge.im + form.of_im)
    )
    return Local(where(form.sign * bound < FAR, value, -1.0), gradient, sign * inverse)


def idle(zero: Real) -> Point:
    """A limit so far away that it has no say."""
    return Point(zero + 1e60, zero + 1e-60, zero, zero + 1.0)


def first_point(value: Real, least_slack: Real, penalty: Real, barrier: Real) -> Point:
    """On the central path, at the price of pretending to have `least_slack`."""
    dual, is_soft = barrier / maximum(-value, least_slack), penalty < FAR
    least_spare = minimum(0.5 * penalty, barrier / maximum(value, least_slack))
    is_capped = is_soft & (penalty - dual < least_spare)
    spare = where(is_capped, least_spare, penalty - dual)
    dual = where(is_capped, penalty - least_spare, dual)
    return Point(
        barrier / dual, dual, where(is_soft, barrier / spare, 0.0), where(is_soft, spare, 1.0)
    )


def warm_slack(dual: Real, scale: Real, money: Real, barrier: Real) -> Real:
    """The least slack of a warm start, given the limit's earlier multiplier."""
    return barrier / maximum(dual, sqrt(barrier * money) / scale)


def residual(at: Point, here: Local) -> Real:
    return (here.value + at.slack) - at.excess


def stiffness(at: Point, regularisation: Real) -> Real:
    """By how much the multiplier follows the limit's value."""
    both = at.dual * at.spare
    return both / ((at.slack * at.spare + at.excess * at.dual) + regularisation * both)


def hessian(total: Block, here: Local, dual: Real, stiff: Real) -> Block:
    total = block_plus(total, outer(here.gradient, here.gradient), stiff)
    return block_plus(total, diagonal(here.curvature, here.curvature), dual)


class Right(NamedTuple):
    """What each product lacks over its multiplier, and the residual that is left with them."""

    slack: Real
    excess: Real
    shift: Real
    over_dual: Real
    over_spare: Real  # zero for a hard limit


def right_side(at: Point, here: Local, last: Step, aim: Aim) -> Right:
    over_dual, over_spare = 1.0 / at.dual, where(at.excess > 0.0, 1.0 / at.spare, 0.0)
    turn = aim.correction * last.dual
    slack = (aim.barrier - turn * last.slack) * over_dual - at.slack
    excess = (aim.barrier + turn * last.excess) * over_spare - at.excess
    shift = (residual(at, here) + aim.correction * last.bend) + (slack - excess)
    return Right(slack, excess, shift, over_dual, over_spare)


def step(at: Point, here: Local, stiff: Real, right: Right, change: Phasor) -> Step:
    dual = stiff * (dot(here.gradient, change) + right.shift)
    return Step(
        right.slack - at.slack * (dual * right.over_dual),
        dual,
        right.excess + at.excess * (dual * right.over_spare),
        0.5 * here.curvature * squared_size(change),
    )


def inverse_lengths(at: Point, right: Right, by: Step) -> tuple[Real, Real]:
    """One over the longest primal and dual steps that keep the point positive."""
    primal = maximum(-by.slack / at.slack, -by.excess / (at.excess + _TINY))
    return primal, maximum(-by.dual * right.over_dual, by.dual * right.over_spare)


def moved(at: Point, by: Step, primal: Real, dual: Real) -> Point:
    return Point(
        at.slack + primal * by.slack,
        at.dual + dual * by.dual,
        at.excess + primal * by.excess,
        where(at.excess > 0.0, at.spare - dual * by.dual, 1.0),
    )


def is_soft(at: Point) -> Flag:
    return at.excess > 0.0


def multiplier(at: Point, bound: Real, usual: Real) -> Multiplier:
    """`usual` is a typical slack over a typical multiplier.

    A limit that is neither clearly loose nor clearly met keeps the barrier's compliance. Taken as
    met, one just behind a switch would pin down the switch's current.
    """
    room, give = at.slack / at.dual, at.excess / at.spare
    state = where(give > room, BROKEN, zeros_like(usual) + LOOSE)
    state = where(room + give > settings.CLEAR * usual, state, BINDING)
    compliance = where(settings.CLEAR * (room + give) < usual, 0.0, room + give)
    return Multiplier(at.dual, where(abs(bound) < FAR, state, ABSENT), compliance)
