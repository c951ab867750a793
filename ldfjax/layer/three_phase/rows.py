"""A wiring as index arrays: the kernel's, and those that carry the feeder's numbers to it."""

from functools import lru_cache
from typing import Any

import numpy as np

from ldfjax.layer.three_phase import rules
from ldfjax.network.three_phase.wiring import GROUND, Wiring
from ldfjax.solver import phase_jobs
from ldfjax.solver.kernel.three_phase.forest import Forest
from ldfjax.solver.models.three_phase import ordering

Indices = Any


class Rows:
    """Where an index stands for nothing, it is one past the end, which a reader fills with zero.

    The *settings* are the transformers' taps and then the capacitors' states. A *device* is one of
    those that has a control. The *terms* are the wiring's, and then four for each pair of a line's
    wires.

    Attributes:
        node: of each conductor.
        line_ends: `[2, line, wire]`, the conductors at each end of the closed wires.
        series: for each further term, its place in the lines' admittances, and its sign.
        scale: for each of the wiring's terms, its place among 1 and each setting's s, 1/s and 1/s².
        devices: their places among the settings.
        fixed: the terms that go into the matrix before the kernel runs, and their entries.
        passed: the terms that the kernel scales itself, as `Forest` orders them.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, nodes = wiring, len(wiring.nodes)
        conductors, terms = wiring.conductors, wiring.terms
        self.node = np.where(conductors.node == GROUND, nodes, conductors.node)
        self.legs = np.concatenate([wiring.load_legs, wiring.gen_legs]).view(np.recarray)
        self.leg_ends = np.stack([self.legs.start, self.legs.end]) % (nodes + 1)
        is_branch = wiring.elements.is_branch[conductors.element]
        self.branch_wires = int(conductors.place[is_branch].max(initial=0)) + 1
        self.curves, extras = rules.curves(wiring)
        self.controls = rules.controls(wiring)

        adjustable = np.r_[wiring.rows_of("transformer"), wiring.rows_of("capacitor")]
        controlled = np.r_[wiring.regulators.element, wiring.switches.element]
        self.devices = places(adjustable, len(wiring.elements))[controlled]
        self.scale, device_scale = (_scales(wiring, chosen) for chosen in (adjustable, controlled))

        self.line_ends, self.series, series_pairs = _lines(wiring)
        row, column = np.concatenate([[terms.row, terms.column], series_pairs], axis=1)
        device_scale = np.r_[device_scale, np.zeros(series_pairs.shape[1], int)]
        first, second = self.node[row], self.node[column]
        in_matrix = (first < nodes) & (first >= second)  # one triangle of it
        fixed, stamped = (
            np.flatnonzero(in_matrix & x) for x in (device_scale == 0, device_scale > 0)
        )

        probes, device_probes = _probes(wiring, controlled)
        read = [np.flatnonzero(row == conductor) for conductor in probes.conductor]
        self.passed = np.concatenate([stamped, *read])
        probe_ends = np.stack([probes.start, probes.end]) % (nodes + 1)
        attached = (
            self.leg_ends,
            probe_ends,
            first[stamped],
            second[self.passed],
            wiring.source_nodes,
        )
        needed = np.concatenate([array.ravel() for array in attached])
        across = self.leg_ends[:, (self.leg_ends < nodes).all(axis=0)]
        links = np.concatenate([[first[in_matrix], second[in_matrix]], across], axis=1)
        pattern = ordering.analyse(wiring.nodes.bus, links[0], links[1], needed[needed < nodes])

        self.fixed = fixed, pattern.entries(first[fixed], second[fixed])
        self.forest = Forest(
            *pattern,
            source_node=wiring.source_nodes,
            leg_start=self.leg_ends[0],
            leg_end=self.leg_ends[1],
            leg_entries=phase_jobs.leg_entries(pattern, *self.leg_ends),
            leg_curve=self.legs.curve,
            leg_per_kv=1 / self.legs.kv,
            curve_extras=extras,
            term_scale=device_scale[self.passed],
            term_entry=phase_jobs.kept_entries(pattern, first[stamped], second[stamped]),
            term_node=second[self.passed],
            probe_terms=np.cumsum([len(stamped), *map(len, read)]),
            probe_start=probe_ends[0],
            probe_end=probe_ends[1],
            device_probes=device_probes,
            regulators=len(wiring.regulators),
        )
        self.is_device_term = device_scale[: len(terms)] > 0


@lru_cache(maxsize=8)
def rows_of(wiring: Wiring) -> Rows:
    return Rows(wiring)


def places(chosen: Indices, count: int) -> Indices:
    """For each of `count` things, its place among the chosen, or else their number."""
    found = np.full(count, len(chosen))
    found[chosen] = np.arange(len(chosen))
    return found


def grouped(group: Indices, count: int) -> Indices:
    """`[count, most]`, the members of each group. A member of no group has `count` or more."""
    order = np.argsort(group, kind="stable")[: np.sum(group < count)]
    place = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    members = np.full((count, place.max(initial=0) + 1), len(group))
    members[group[order], place] = order
    return members


def _scales(wiring: Wiring, elements: Indices) -> Indices:
    """Each term's scale, if these elements have settings and no others do."""
    terms = wiring.terms
    setting = places(elements, len(wiring.elements))[wiring.conductors.element[terms.row]]
    is_scaled = (setting < len(elements)) & (terms.power != 0)
    return np.where(is_scaled, 3 * setting + np.where(terms.power > 0, 1, 1 - terms.power), 0)


def _lines(wiring: Wiring) -> tuple[Indices, tuple[Indices, Indices], Indices]:
    lines, wires, none = wiring.rows_of("line"), wiring.wires, len(wiring.conductors)
    starts = wiring.conductors[wires.start]
    ends = np.full((2, len(lines), wiring.line_wires), none)
    ends[:, places(lines, len(wiring.elements))[starts.element], starts.place] = (
        wires.start,
        wires.end,
    )

    # By the side of the row, the side of the column, the line and the two wires
    row, column = np.broadcast_arrays(ends[:, None, :, :, None], ends[None, :, :, None, :])
    is_term = (row < none) & (column < none)
    is_term[is_term] = wiring.conductors.node[column[is_term]] != GROUND
    side, other, *place = np.nonzero(is_term)
    series = np.ravel_multi_index(place, row.shape[2:]), np.where(side == other, 1.0, -1.0)
    return ends, series, np.stack([row[is_term], column[is_term]])


def _probes(wiring: Wiring, controlled: Indices) -> tuple[Any, Indices]:
    """The probes by device, with those of voltage first, and where each kind starts."""
    keys = (
        2 * places(controlled, len(wiring.elements))[wiring.probes.element] + wiring.probes.is_flow
    )
    order = np.argsort(keys, kind="stable")
    return wiring.probes[order], np.searchsorted(keys[order], np.arange(2 * len(controlled) + 1))
