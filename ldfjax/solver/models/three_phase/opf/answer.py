"""What the kernel returns beside the unknowns."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real

# A limit's state: infinite, with room to spare, just met or nearly so, or broken at its penalty
ABSENT, LOOSE, BINDING, BROKEN = 0.0, 1.0, 2.0, 3.0


class Multiplier(NamedTuple):
    dual: Real
    state: Real
    compliance: Real  # how far the limit gives for a unit of its multiplier, if it binds


class Ending(NamedTuple):
    status: Real
    iterations: Real
    is_smoothed: Real  # 1 if it ended at the barrier parameter that was asked for, and else 0
    power: Real  # the scales of the answer: what is traded,
    money: Real  # and for how much
