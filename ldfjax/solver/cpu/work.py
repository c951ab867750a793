"""The interior-point method's tables in scratch memory."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.cones.crowd import Crowd
from ldfjax.solver.cpu import system as kkt
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.system import Solver, System, count_links
from ldfjax.solver.cpu.tables import Table, lay_out
from ldfjax.solver.ipm.newton import (
    BusAim,
    BusPoint,
    BusResidual,
    BusScaling,
    OfferPoint,
    OfferScaling,
)
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import BusUnknowns, Offer, OfferUnknowns, Outcome, Sides
from ldfjax.solver.triples import Triple


class Whole(NamedTuple):
    """A row for every bus, folded or not."""

    data: Table[Bus]
    fixed: Table[Triple]  # the flows that folding fixes, and the fall in `v` from the anchor
    behind: Table[Sides]
    answer: Table[BusUnknowns]  # before the solve, the guess


class Buses(NamedTuple):
    """A row for each bus of the core."""

    data: Table[Bus]
    point: Table[BusPoint]
    crowd: Table[Crowd]
    scaling: Table[BusScaling]
    residual: Table[BusResidual]
    goal: Table[BusAim]
    end: Table[BusPoint]


class Offers(NamedTuple):
    data: Table[Offer]
    point: Table[OfferPoint]
    scaling: Table[OfferScaling]
    goal: Table[Sides]
    change: Table[Real]  # before the solve, the guess
    answer: Table[OfferUnknowns]


class Links(NamedTuple):
    price: Table[Real]
    residual: Table[Real]
    answer: Table[Real]


class Scalars(NamedTuple):
    barrier: Table[Real]
    is_warm: Table[Real]
    outcome: Table[Outcome]


class Work(NamedTuple):
    buses: Buses
    offers: Offers
    links: Links
    system: System
    whole: Whole
    scalars: Scalars


def numbers(model: Model, solver: Solver, tree: Forest) -> int:
    """How many numbers of scratch memory `place` needs for each lane."""
    rows = len(tree.anchor), len(tree.parent), len(tree.offer_bus), count_links(tree), 1
    sizes = (numbers_in(tables, model) for tables in (Whole, Buses, Offers, Links, Scalars))
    return sum(a * b for a, b in zip(rows, sizes, strict=True)) + kkt.numbers(model, solver, tree)


def place(model: Model, solver: Solver, tree: Forest, memory: int, zero: Real) -> Work:
    whole, memory = lay_out(Whole, model, memory, len(tree.anchor), zero)
    buses, memory = lay_out(Buses, model, memory, len(tree.parent), zero)
    offers, memory = lay_out(Offers, model, memory, len(tree.offer_bus), zero)
    links, memory = lay_out(Links, model, memory, count_links(tree), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    return Work(buses, offers, links, kkt.place(model, solver, tree, memory, zero), whole, scalars)


def offer_price(tree: Forest, work: Work, j: int) -> Real:
    return kkt.offer_price(tree, work.system, j, work.buses.point[tree.offer_bus[j]].node)
