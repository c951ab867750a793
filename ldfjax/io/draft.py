"""A feeder under construction, which every reader fills in."""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import inf
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.circuits import Branch, Groups, simplify
from ldfjax.io.offers import Offer, Supply, make_offers
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network import Feeder
from ldfjax.network.layout import Label

V_MIN, V_MAX = 0.9, 1.1  # pu, for a bus whose file gives no limits


@dataclass(slots=True)
class Bus:
    v_min: float
    v_max: float
    name: str = ""
    demand: complex = 0j  # MW + j MVAr
    shunt: complex = 0j  # what its shunts, and its share of the branches' own, draw at 1 pu
    # The shares of its real + j its reactive demand that are constant impedance and current
    const_z: complex = 0j
    const_i: complex = 0j


@dataclass(slots=True)
class Generator:
    label: Label
    bus: Label
    p: Supply
    q: Supply
    name: str = ""
    s_max: float = inf
    q_per_p: float = 0.0


@dataclass
class Draft:
    """The elements in service, in the user's order. `notes` says what was assumed or left out."""

    base_mva: float
    notes: list[str]
    buses: dict[Label, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    generators: list[Generator] = field(default_factory=list)
    substations: dict[Label, float] = field(default_factory=dict)  # the voltage of each
    free_in_file: list[Label] = field(default_factory=list)  # whose voltage its own tool optimises
    unmodelled: Unmodelled = field(default_factory=Unmodelled)

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise InputError(f"The base power is {self.base_mva:g} MVA, but it must be positive.")

    def connect(self, branch: Branch) -> None:
        """Add a branch, and give its shunts to the buses at its ends."""
        self.branches.append(branch)
        if branch.start_shunt or branch.end_shunt:
            self.buses[branch.start].shunt += branch.start_shunt / branch.tap / branch.tap
            self.buses[branch.end].shunt += branch.end_shunt

    def connect_one_end(self, branch: Branch, bus: Label) -> None:
        """Add the shunt that a branch amounts to at `bus`, when it is open at its other end."""
        near, far, tap = branch.start_shunt, branch.end_shunt, branch.tap
        if bus != branch.start:
            near, far, tap = far, near, 1.0
        series = complex(branch.r, -branch.x) / self.base_mva
        self.buses[bus].shunt += (near + far / (1 + series * far)) / tap / tap

    def nodes(self) -> Groups:
        """The sets of buses that closed switches join."""
        return Groups((branch.start, branch.end) for branch in self.branches if branch.is_switch)

    def unsupplied(self) -> list[Label]:
        """The buses that have no path to a substation."""
        trees = Groups((branch.start, branch.end) for branch in self.branches)
        supplied = {trees.find(bus) for bus in self.substations}
        return [bus for bus in self.buses if trees.find(bus) not in supplied]

    def leave_out(self, buses: list[Label], reason: str) -> None:
        """Remove buses with all that is connected to them, and say so."""
        if not buses:
            return
        demand = sum(self.buses.pop(bus).demand for bus in buses)
        lost = [unit.label for unit in self.generators if unit.bus not in self.buses]
        self.generators = [unit for unit in self.generators if unit.bus in self.buses]
        self.branches = [b for b in self.branches if b.start in self.buses and b.end in self.buses]
        self.notes.append(
            f"Left out buses that {reason}, with {demand.real:g} MW of demand: {listing(buses)}."
            + (f" Their generators go with them: {listing(lost)}." if lost else "")
        )

    def held_voltages(self) -> list[str]:
        """A note on the substations that are held here, and free in the file's own tool."""
        held = [
            f"{bus} stays at its set point (Vg or vm_pu) of {self.substations[bus]:g} pu,"
            f" though the file allows "
            f"{self.buses[bus].v_min:g} to {self.buses[bus].v_max:g}"
            for bus in dict.fromkeys(self.free_in_file)
        ]
        way_out = "To free it, give free_voltage=True (--free-voltage)."
        return [f"Substation {listing(held, most=3)}. {way_out}"] if held else []

    def build(self, ignore: Collection[str] = ()) -> Feeder:
        """The feeder, unless the file holds something unmodelled that `ignore` does not name."""
        branches = simplify(self.branches, self.notes, self.unmodelled)
        self.unmodelled.refuse(ignore)
        slack, voltage = list(self.substations), list(self.substations.values())
        return Feeder.build(
            **self._bus_fields(),
            **self._generator_fields(),
            branch_ids=[branch.label for branch in branches],
            branch_names=_names([branch.name for branch in branches]),
            branch_from=[branch.start for branch in branches],
            branch_to=[branch.end for branch in branches],
            **_columns(branches, "r", "x", "flow_limit", "tap"),
            **_parts(branches, "charging", "charging_p", "charging_q"),
            rating_kinds=[branch.rating_kind for branch in branches],
            slack_bus=slack[0] if len(slack) == 1 else slack,
            v_slack=voltage[0] if len(slack) == 1 else voltage,
            base_mva=self.base_mva,
        )

    def _bus_fields(self) -> dict[str, Any]:
        buses = list(self.buses.values())
        return _columns(buses, "v_min", "v_max") | {
            "bus_ids": list(self.buses),
            "bus_names": _names([bus.name for bus in buses]),
            **_parts(buses, "demand", "p_demand", "q_demand"),
            **_parts(buses, "shunt", "shunt_p", "shunt_q"),
            **_parts(buses, "const_z", "const_z_p", "const_z_q"),
            **_parts(buses, "const_i", "const_i_p", "const_i_q"),
        }

    def _generator_fields(self) -> dict[str, Any]:
        offers, owners, fixed_cost = [], [], 0.0
        for unit in self.generators:
            segments, constant = make_offers(unit.label, unit.bus, unit.p, unit.q)
            offers += segments
            owners += [unit] * len(segments)
            fixed_cost += constant
        return _columns(offers, *Offer._fields[2:]) | {
            "gen_ids": [offer.gen_ids for offer in offers],
            "gen_bus": [offer.gen_bus for offer in offers],
            "gen_names": _names([unit.name for unit in owners]),
            **_columns(owners, "s_max", "q_per_p"),
            "fixed_cost": fixed_cost,
        }


def _names(names: list[str]) -> list[str] | None:
    return names if any(names) else None


def _columns(rows: list[Any], *names: str) -> dict[str, Any]:
    return {name: np.array([getattr(row, name) for row in rows], float) for name in names}


def _parts(rows: list[Any], name: str, real: str, reactive: str) -> dict[str, Any]:
    numbers = np.array([getattr(row, name) for row in rows], complex)
    return {real: numbers.real, reactive: numbers.imag}
