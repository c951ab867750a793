"""A wiring as the kernel's sparse problem: its equations, its gauges and their limits."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ldfjax.layer.three_phase import rules
from ldfjax.layer.three_phase.circuit import LEAK
from ldfjax.layer.three_phase.opf.order import Order
from ldfjax.layer.three_phase.opf.wires import Wires
from ldfjax.layer.three_phase.rows import Indices, places, rows_of
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.solver.kernel.three_phase.opf import forest as kinds
from ldfjax.solver.kernel.three_phase.opf.analysis import analyse
from ldfjax.solver.models.three_phase.opf import settings

_ONE, _TERMS = 0, 1  # where these start among the values
_SIZE, _RE, _IM = np.eye(3)
# Each kind of limit's part of the gauge, and its sign
_FORMS = {
    "v_min": (*_SIZE, -1),
    "v_max": (*_SIZE, 1),
    "flow_limit": (*_SIZE, 1),
    "low_edge": (*_SIZE, -1),
    "high_edge": (*_SIZE, 1),
    "p_min": (*_RE, -1),
    "p_max": (*_RE, 1),
    "q_min": (*_IM, -1),
    "q_max": (*_IM, 1),
    "s_max": (*_SIZE, 1),
}
_EDGES = "low_edge", "high_edge"  # of a leg's band, where the kernel may hold it on one side


class Sparse(NamedTuple):
    """A matrix each of whose entries is a signed sum of some *values*.

    Those are 1, the wiring's terms, the wires' impedances, and the chains' `[link, width]` drops.
    """

    row: Indices
    column: Indices
    value: Indices
    sign: Indices
    entry: Indices  # that each value adds to


class System:
    """The index arrays of a wiring's optimal power flow.

    Attributes:
        watched: the nodes whose voltage has limits, and `rated` the conductors whose current has.
        links: the nodes within chains. `slots` has the kept wires whose currents each one carries.
        limits: the rows of each field's limits, and of the edges of the `jump_legs`.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.rows = rows = rows_of(wiring)
        self.wires = wires = Wires(rows)
        self.bands = rules.bands(wiring)
        jumps = np.any([edge.jump for edge in self.bands[1:]], axis=(0, 1))
        self.jump_legs = np.flatnonzero(jumps[rows.legs.curve])
        self.reference = wiring.reference % (wires.ground + 1)
        self.watched = np.flatnonzero(wiring.is_watched)
        self.links = np.flatnonzero(np.r_[wires.sense, 0][wires.feed])
        self.link_of = places(self.links, wires.ground + 1)[wires.anchor]
        width = np.arange(wires.width)
        line = wires.carrier[wires.feed[self.links]] // wires.width
        self.slots = np.r_[line[:, None] * wires.width + width, [0 * width + wires.count]]
        self._drops = _TERMS + len(wiring.terms) + wires.count * wires.width

        self._choose_rated()
        terms, offer_bus = wiring.terms, np.full(len(wiring.gen_ids), wires.source_bus)
        ends = rows.leg_ends[:, len(wiring.load_legs) :].min(axis=0)
        offer_bus[wiring.gen_legs.owner] = wires.bus[ends]
        meter_buses: list[set[int]] = [set() for _ in range(len(self._meters) + 1)]
        self._meter_of = places(self._meters, len(rows.node))[terms.row]
        for meter, bus in zip(
            self._meter_of.tolist(), wires.bus[wires.term_ends[1]].tolist(), strict=True
        ):
            meter_buses[meter].add(bus)
        self.order = order = Order(wires, offer_bus, meter_buses[:-1])

        self.couplings = self._equations()
        self.terms, gauges = self._gauges()
        self.source_wires = wires.kept[wires.kept >= wires.count - wires.width]
        sold = np.r_[order.current[self.source_wires], order.offer[0]]
        count, offers = gauges["p_min"][0], np.arange(2 * len(order.offer) + 1)
        start, end = np.where(rows.leg_ends[0] == rows.leg_ends[1], wires.ground, rows.leg_ends)
        self.forest = analyse(
            **self._weights(),
            **self._limits(gauges),
            coupling_row=np.r_[self.couplings.row, 0 * sold + order.offer[0] + 1],
            coupling_column=np.r_[self.couplings.column, sold],
            emf_row=order.voltage_law[self.source_wires],
            offer_column=order.offer,
            leg_ends=np.c_[
                order.voltage[start],
                order.voltage[end],
                order.current_law[start],
                order.current_law[end],
            ].ravel(),
            leg_curve=rows.forest.leg_curve,
            leg_per_kv=rows.forest.leg_per_kv,
            feed_column=order.offer[wiring.gen_legs.owner],
            jump_leg=self.jump_legs,
            jump_limit=self.limits["low_edge"],
            curve_extras=rows.forest.curve_extras,
            term_start=np.r_[
                np.searchsorted(self.terms.row, np.arange(count)), len(self.terms.row) + offers
            ],
            term_column=np.r_[self.terms.column, order.offer, order.offer],
        )

    def _choose_rated(self) -> None:
        """A wire with no charging has one current, and in a stub none at all."""
        wiring, wires, count = self.rows.wiring, self.wires, len(self.rows.node)
        conductors = wiring.conductors
        start, end = (places(side, count + 1)[:count] for side in wires.conductors)
        self.wire_of = wire = np.minimum(start, end)
        self._has_terms = has_terms = np.isin(np.arange(count), wiring.terms.row)
        is_charged = np.r_[np.r_[has_terms, False][wires.conductors].any(axis=0), False][wire]
        carries = (np.r_[wires.sense, 0][wire] != 0) & ((start < end) | is_charged)
        is_branch = wiring.elements.is_branch[conductors.element]
        self.rated = np.flatnonzero(conductors.is_rated & is_branch & (has_terms | carries))
        self._meters = self.rated[~np.isin(conductors.element[self.rated], wiring.rows_of("line"))]

        self.rated_branch = places(wiring.rows_of("branch"), len(wiring.elements))[
            conductors.element[self.rated]
        ]
        self.rated_wire = self.rated_branch * self.rows.branch_wires + conductors.place[self.rated]
        self.rated_kv = wiring.buses.kv[wiring.branch_buses[self.rated_branch, 0]]

    def _voltages(self, rows: Indices, nodes: Indices, sign: float) -> list[Any]:
        """A node's voltage is that of its top, less its chain's drop for each current."""
        link, order, width = self.link_of[nodes], self.order, self.wires.width
        drops = self._drops + link[:, None] * width + np.arange(width)
        return [
            (rows, order.voltage[self.wires.top[nodes]], _ONE, sign),
            (rows[:, None], order.current[self.slots[link]], drops, -sign),
        ]

    def _terms(self, rows: Indices) -> Any:
        """Each of the wiring's terms, in the rows that are given for it."""
        nodes, order = self.wires.term_ends[1], self.order
        columns = np.stack([order.voltage[nodes], order.common[nodes]])
        return rows[..., None, :], columns, _TERMS + np.arange(len(nodes)), 1

    def _equations(self) -> Sparse:
        wiring, wires, order = self.rows.wiring, self.wires, self.order
        kept, width = wires.kept, np.arange(wires.width)
        law, current = order.voltage_law[kept], order.current[kept]
        beside = (kept - kept % wires.width)[:, None] + width
        impedances = _TERMS + len(wiring.terms) + kept[:, None] * wires.width + width
        is_source = wiring.conductors.element[wiring.terms.row] == len(wiring.elements) - 1
        drawn = np.where(is_source, order.size, order.current_law[wires.term_ends[0]])
        summed = order.common[wires.term_ends[0]] + 1
        metered = np.r_[order.meter + 1, order.size][self._meter_of]
        parts = [
            *self._voltages(law, wires.start[kept], 1),
            *self._voltages(law, wires.end[kept], -1),
            (law[:, None], order.current[beside], impedances, -1),
            (order.current_law[wires.top[wires.start[kept]]], current, _ONE, 1),
            (order.current_law[wires.top[wires.end[kept]]], current, _ONE, -1),
            self._terms(np.stack([drawn, summed, metered])),
            (order.current_law, order.voltage, _ONE, LEAK),
            (order.common + 1, order.common, _ONE, LEAK),
            (order.meter + 1, order.meter, _ONE, -1),
        ]
        return _sparse(parts, order.size, order.size)

    def _gauges(self) -> tuple[Sparse, dict[str, Indices]]:
        """The gauges of the network, and for each field those that its limits are on."""
        wires, order, terms = self.wires, self.order, self.rows.wiring.terms
        ends = wires.anchor[[self.watched, self.reference[self.watched]]]
        ends, of_node = np.unique(ends, axis=1, return_inverse=True)
        ends = np.c_[ends, self.rows.leg_ends[:, self.jump_legs]]
        voltages = np.arange(ends.shape[1])

        wire, is_meter = self.wire_of[self.rated], np.isin(self.rated, self._meters)
        column = order.current[np.r_[wires.carrier, wires.count][wire]]
        column[is_meter] = order.meter
        is_charged = self._has_terms[self.rated] & ~is_meter
        keys = np.where(is_charged, order.size + self.rated, column)
        _, first, of_conductor = np.unique(keys, return_index=True, return_inverse=True)
        currents, count = len(voltages) + np.arange(len(first)), len(voltages) + len(first)
        is_far = is_charged & (self.rows.wiring.conductors.terminal[self.rated] > 0)
        charged = np.full(len(self.rows.node), count)
        charged[self.rated[is_charged]] = currents[of_conductor[is_charged]]
        parts = [
            *self._voltages(voltages, ends[0], 1),
            *self._voltages(voltages, ends[1], -1),
            (currents, column[first], _ONE, np.where(is_far[first], -1, 1)),
            self._terms(charged[terms.row]),
        ]
        offers = count + np.arange(len(order.offer))
        gauges = dict.fromkeys(_FORMS, offers) | dict.fromkeys(("v_min", "v_max"), of_node.ravel())
        gauges |= dict.fromkeys(_EDGES, voltages[len(voltages) - len(self.jump_legs) :])
        gauges |= {"flow_limit": currents[of_conductor], "s_max": offers + len(offers)}
        return _sparse(parts, count, order.size), gauges

    def _limits(self, gauges: dict[str, Indices]) -> dict[str, Any]:
        sizes, gauge = [len(own) for own in gauges.values()], np.concatenate([*gauges.values()])
        self.limit_order = order = np.argsort(gauge, kind="stable")
        self.limits = dict(
            zip(gauges, np.split(np.argsort(order), np.cumsum(sizes[:-1])), strict=True)
        )
        self.limit_gauge = gauge[order]

        is_source = np.arange(sizes[-1]) == 0
        kind = np.where(is_source, kinds.ON_FLOW, kinds.ON_OUTPUT)
        kind_of: dict[str, Any] = dict.fromkeys(gauges, kind)
        kind_of |= dict.fromkeys(("v_min", "v_max", *_EDGES), kinds.ON_VOLTAGE)
        kind_of |= {"flow_limit": kinds.ON_FLOW, "s_max": np.minimum(kind, kinds.ON_INVERTER)}
        scale_of: dict[str, Any] = dict.fromkeys(gauges, 1.0) | {"flow_limit": 1 / self.rated_kv}
        kv = self.rows.wiring.service_kv[self.watched], self.rows.legs.kv[self.jump_legs]
        for names, own in zip((("v_min", "v_max"), _EDGES), kv, strict=True):
            scale_of |= dict.fromkeys(names, settings.VOLTAGE_SCALE * own)
        kind, scale = (
            np.concatenate(
                [np.broadcast_to(x, size) for x, size in zip(of.values(), sizes, strict=True)]
            )[order]
            for of in (kind_of, scale_of)
        )
        # The network's many limits share half of the barrier, and the generators' few the rest.
        is_own = (kind >= kinds.ON_INVERTER).astype(int)
        return dict(
            limit_start=np.searchsorted(self.limit_gauge, np.arange(gauge.max() + 2)),
            limit_form=np.repeat(np.array([*_FORMS.values()], float), sizes, axis=0)[order].ravel(),
            limit_weight=0.5 / np.bincount(is_own)[is_own],
            limit_scale=scale,
            limit_kind=kind,
        )

    def _weights(self) -> dict[str, Any]:
        """What makes each residual a share of the power, or of 1 pu."""
        wiring, wires, order = self.rows.wiring, self.wires, self.order
        weight, per_power, floor = np.ones(order.size + 1), *np.zeros((2, order.size + 1))
        kv, terms = np.r_[wiring.node_kv, 0.0], wiring.terms
        is_source = wiring.conductors.element[terms.row] == len(wiring.elements) - 1
        rounded = (
            settings.ROUNDING * np.hypot(terms.g, terms.b) * kv[wires.term_ends[1]] * ~is_source
        )
        meters, meter_kv = len(order.meter), self.rated_kv[np.isin(self.rated, self._meters)]
        for indices, own_kv, of_term in (
            (order.voltage, kv, wires.term_ends[0]),
            (order.current_law, kv, wires.term_ends[0]),
            (order.meter + 1, meter_kv, self._meter_of),
        ):
            weight[indices], per_power[indices] = own_kv, 1.0
            floor[indices] = (
                own_kv * np.bincount(of_term, rounded, len(kv) + meters)[: len(indices)]
            )
        wire_kv = np.maximum(kv[wires.start], kv[wires.end])
        wire_kv = np.where(wire_kv > 0, wire_kv, wiring.node_kv.min())
        weight[order.current[:-1]] = weight[order.voltage_law[:-1]] = 1 / wire_kv
        weight[order.meter], per_power[order.offer + 1] = 1 / meter_kv, 1.0
        return dict(
            weight=weight[:-1], per_power=per_power[:-1], floor=(floor + 1 - per_power)[:-1]
        )


@lru_cache(maxsize=8)
def system_of(wiring: Wiring) -> System:
    return System(wiring)


def _sparse(parts: list[Any], rows: int, columns: int) -> Sparse:
    """From parts `(row, column, value, sign)`, without the entries beyond the matrix."""
    flat = [[x.ravel() for x in np.broadcast_arrays(*part)] for part in parts]
    *indices, sign = map(np.concatenate, zip(*flat, strict=True))
    row, column, value = (x.astype(int) for x in indices)
    is_within = (row < rows) & (column < columns)
    keys, entry = np.unique((row * columns + column)[is_within], return_inverse=True)
    return Sparse(*np.divmod(keys, columns), value[is_within], 1.0 * sign[is_within], entry)
