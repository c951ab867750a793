"""Where the KKT matrix and its factors have entries, found once for a wiring."""

from typing import Any

import numpy as np

from ldfjax.solver.kernel.three_phase.opf.forest import Forest
from ldfjax.solver.models.three_phase.ordering import too_meshed

Indices = Any
_MOST_UPDATES = 30_000_000  # in one factorisation
# What each of a leg's four blocks joins, among its two voltages, their multipliers and its feed
_STAMPS = np.array(
    [
        *[(0, 0, 0, 1), (0, 1, 1, 1), (0, 0, 1, -1)],
        *[(1, 2, 0, 1), (1, 3, 1, 1), (1, 2, 1, -1), (1, 3, 0, -1)],
        *[(2, 0, 4, 1), (2, 1, 4, -1), (3, 2, 4, 1), (3, 3, 4, -1)],
    ]
)


def analyse(**given: Any) -> Forest:
    """Complete a `Forest` from those of its fields that describe the problem."""
    ground, ends = len(given["weight"]), given["leg_ends"].reshape(-1, 4)
    feeds = np.r_[np.full(len(ends) - len(given["feed_column"]), ground), given["feed_column"]]
    block, *joined, sign = _STAMPS.T
    first, second = (np.c_[ends, feeds][:, side] for side in joined)
    leg, kind = np.nonzero((first < ground) & (second < ground))
    stamps = first[leg, kind], second[leg, kind]
    couplings = given["coupling_row"], given["coupling_column"]
    pair_start, pairs = _pairs(given["term_start"], given["term_column"])

    fronts = _Fronts(ground // 2, *np.concatenate([stamps, couplings, pairs], axis=1))
    update_start, updates = _pairs(fronts.start, fronts.members)
    return Forest(
        **given,
        parent=fronts.parent,
        front_start=fronts.start,
        front=fronts.members,
        update_start=update_start,
        update=fronts.entries(*updates),
        coupling_place=fronts.places(*couplings),
        stamp_start=np.searchsorted(4 * leg + block[kind], np.arange(4 * len(ends) + 1)),
        stamp_place=fronts.places(*stamps),
        stamp_sign=sign[kind].astype(float),
        pair_start=pair_start,
        pair_entry=fronts.entries(*pairs),
    )


def _pairs(start: Indices, members: Indices) -> tuple[Indices, Indices]:
    """Each member of each list with every earlier one and itself, and where each list's begin."""
    sizes = np.diff(start)
    pair_start = np.r_[0, np.cumsum(sizes * (sizes + 1) // 2)]
    pairs = np.zeros((2, pair_start[-1]), int)
    for size in np.unique(sizes):
        alike, within = np.flatnonzero(sizes == size)[:, None], np.array(np.tril_indices(size))
        places = pair_start[alike] + np.arange(within.shape[1])
        pairs[:, places] = members[start[alike] + within[::-1, None]]
    return pair_start, pairs


class _Fronts:
    def __init__(self, pivots: int, first: Indices, second: Indices) -> None:
        fronts: list[set[int]] = [set() for _ in range(pivots)]
        pairs = np.minimum(first, second) // 2, np.maximum(first, second)
        for pivot, index in zip(*(side.tolist() for side in pairs), strict=True):
            fronts[pivot].add(index)
        self.parent, room = np.arange(pivots), _MOST_UPDATES
        for pivot, front in enumerate(fronts):
            front -= {2 * pivot, 2 * pivot + 1}
            if front:
                self.parent[pivot] = min(front) // 2
                fronts[self.parent[pivot]] |= front
            if (room := room - len(front) ** 2 // 2) < 0:
                raise too_meshed()
        self.start = np.r_[0, np.cumsum([len(front) for front in fronts])]
        self.members = np.array([index for front in fronts for index in sorted(front)], int)
        self._keys = np.repeat(np.arange(pivots), np.diff(self.start)) * 2 * pivots + self.members

    def entries(self, earlier: Indices, later: Indices) -> Indices:
        pivot = earlier // 2
        member = np.searchsorted(self._keys, pivot * 2 * len(self.parent) + later)
        own = 2 * self.start[pivot] + later % 2
        return 3 * pivot + earlier % 2 + np.where(later // 2 == pivot, own, 3 + 2 * member)

    def places(self, row: Indices, column: Indices) -> Indices:
        return 2 * self.entries(np.minimum(row, column), np.maximum(row, column)) + (row > column)
