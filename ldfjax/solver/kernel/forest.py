"""A `Topology` as the loops read it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.solver.ipm.termination import Path

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]


class Forest(NamedTuple):
    """`targets.indices` makes it before the kernel runs, and packs it by these annotations."""

    roots: int
    parent: Indices  # of the buses that the kernel iterates on
    whole_parent: Indices  # of those and the ones that presolve removes
    representative: Indices
    free_root: Indices  # 1 or 0
    offer_bus: Indices
    offer_weight: Floats
    voltage_weight: float
    path: Path
    periods: int
    battery_bus: Indices  # in the first period. A bus's copies for the others follow it.
    # Either `spine` is empty or the two after it are, which sets the order of elimination.
    spine: Indices  # the buses of the first period that lie between a battery and its root
    trunk: Indices  # those among them that are roots, or have two or more batteries at or below
    trunk_row: Indices  # for each bus its row among the trunk's copies, or −1
    regularisation: float  # as in `kkt.schur`
    extra_starts: float
    is_gauge: Indices  # 1 or 0. This and the next may be empty.
    elastic: Indices
    # These are empty where no far end is folded into its line.
    far_end: Indices  # for each bus, its row among the far ends, or −1
    given_row: Indices  # for each bus, its row in the job's tables
    near_row: Indices  # for each far end, the row there of the branch with the impedance
    bus_place: Indices  # as in `Topology`
    line_place: Indices
    block: int  # how many buses a pass takes through its stages at a time
