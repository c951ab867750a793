"""On which side of its band each leg is, and the legs that are held on one."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Flag, Real, where
from ldfjax.solver.kernel.tables import Table
from ldfjax.solver.kernel.three_phase.opf import assembly
from ldfjax.solver.kernel.three_phase.opf.forest import Forest
from ldfjax.solver.kernel.three_phase.opf.work import Work
from ldfjax.solver.models.three_phase.opf import attempts, draws, settings
from ldfjax.solver.models.three_phase.opf.attempts import Progress
from ldfjax.solver.phasors import squared_size
from ldfjax.solver.problem import FAR


class Jumps(NamedTuple):
    """For each leg whose curve jumps."""

    side: Table[Real]  # the last
    crossings: Table[Real]
    is_held: Table[Real]


def start(
    forest: Forest, work: Work, jumps: Jumps, is_new: Flag, releases: Flag, zero: Real
) -> None:
    """Begin an attempt, with or without the holds of the last."""
    for leg in range(len(forest.leg_curve)):
        work.legs.side[leg] = where(is_new, draws.INSIDE, work.legs.side[leg])
    for i in range(len(forest.jump_leg)):
        leg, limit, bounds = forest.jump_leg[i], forest.jump_limit[i], work.limits.bound
        jumps.is_held[i] = where(is_new & releases, zero, jumps.is_held[i])
        jumps.crossings[i] = where(is_new, zero, jumps.crossings[i])
        band, is_held = work.bands[forest.leg_curve[leg]], jumps.is_held[i] > 0.0
        floor, ceiling = draws.edges_of(band, jumps.side[i], forest.leg_per_kv[leg])
        bounds[limit], bounds[limit + 1] = where(is_held, floor, -FAR), where(is_held, ceiling, FAR)


def choose(forest: Forest, work: Work, jumps: Jumps, at: Progress, zero: Real) -> Flag:
    """Follow the voltages, and tell in which lanes one more leg is now held."""
    unknowns, is_linear, holds = work.vectors.unknowns, at.stage < attempts.FRESH, zero
    for leg in range(len(forest.leg_curve)):
        size = draws.size_of(assembly.across(forest, unknowns, leg, 0)) * forest.leg_per_kv[leg]
        band, margin = work.bands[forest.leg_curve[leg]], at.pace.width - settings.KINK
        side = draws.side_of(band, size, work.legs.side[leg], margin)
        work.legs.side[leg] = where(is_linear, draws.RATED, side)
    for i in range(len(forest.jump_leg)):
        leg = forest.jump_leg[i]
        side = where(jumps.is_held[i] > 0.0, jumps.side[i], work.legs.side[leg])
        change = draws.jump(work.bands[forest.leg_curve[leg]], jumps.side[i], side)
        voltage, dual = (
            assembly.across(forest, unknowns, leg, 0),
            assembly.across(forest, unknowns, leg, 2),
        )
        saving = draws.saving(assembly.rated_admittance(forest, work, leg), change, voltage, dual)
        crosses = attempts.counts_crossings(at) & (squared_size(change) > 0.0)
        jumps.crossings[i] = jumps.crossings[i] + where(crosses, 1.0, zero)
        is_taken = crosses & attempts.holds(at, jumps.crossings[i], saving)
        jumps.is_held[i], holds = (
            where(is_taken, 1.0, jumps.is_held[i]),
            where(is_taken, 1.0, holds),
        )
        jumps.side[i], work.legs.side[leg] = side, where(is_linear, draws.RATED, side)
    return holds > 0.0
