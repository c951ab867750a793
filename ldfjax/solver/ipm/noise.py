"""Jumps that the limits' loosening hides from the filter in `sensitivity`, at a single bus.

A flow that is held at exactly its rating can still turn along it, by the root of the loosening, and
can lose as much as the loosening gives. The price's jump then looks like a slope that is steep but
real. A real angle may be just as slight, so a derivative leaves such parts out only where they are
what makes it steep: it is solved again without them, and that answer is taken if it is far gentler.
"""

from ldfjax.solver.arithmetic import Real, minimum, sqrt, where
from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Bus, BusUnknowns
from ldfjax.solver.triples import Triple

_FELT = 1e-7  # the least change of a flow, as a share of it, that can hide a jump
_GENTLER = 0.1  # of the steepest slope, what may remain for the noise to have been its cause


def without_noise(
    model: Model, bus: Bus, at: BusUnknowns, above: Triple, point: PathPoint
) -> BusUnknowns:
    """With zero for a part of the flow that may be only the loosening's, and for such losses."""
    w, dual = at.branch, at.rating_dual
    square, slack = w.p * w.p + w.q * w.q, point.barrier / dual
    size = sqrt(square)
    noise = settings.TANGENT * size * (size + 0.3)  # a small rating is loosened by more of its size
    noise = noise + where(slack < settings.MOST_TANGENT * size, 4.0 * slack * size, 0.0)
    # Where no point is strictly feasible, the multiplier is as large as the angle is small.
    angle = where(dual > settings.VAST_DUAL, 2.0 / dual, 0.0)
    noise = point.is_exact * minimum(noise + angle * angle * square, settings.MOST_TANGENT * square)
    if not model.HAS_LOSSES:  # only a rating then feels the angle, and a loose one cannot jump
        noise = where(slack > settings.STEEP * dual, 0.0, noise)
    p, q = where(w.p * w.p < noise, 0.0, w.p), where(w.q * w.q < noise, 0.0, w.q)
    if model.HAS_LOSSES:
        flow, lost = model.flow_and_losses(bus.parameters, w, above)
        is_small = (square < settings.MOST_TANGENT * bus.limit * bus.limit) & (size < 0.01)
        is_slight = is_small & (
            abs(lost[0]) + abs(lost[1]) < point.is_exact * settings.SLIGHT_LOSSES
        )
        p, q = where(is_slight, w.p - flow[0], p), where(is_slight, w.q - flow[1], q)
    return BusUnknowns(at.node, Triple(p, q, w.v), at.voltage_dual, dual)


def felt(flow: Triple, clean: Triple) -> Real:
    """Positive if the difference can hide a jump."""
    change = abs(flow.p - clean.p) + abs(flow.q - clean.q)
    return change - _FELT * (abs(flow.p) + abs(flow.q))


def goal(most_felt: Real, largest_rhs: Real, slope: Real) -> Real:
    """The slope under which a second answer replaces the first. Zero calls for none."""
    return where((most_felt > 0.0) & (slope > settings.STEEP * largest_rhs), _GENTLER * slope, 0.0)
