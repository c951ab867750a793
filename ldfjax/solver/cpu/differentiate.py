"""The implicit derivative's linear solve as loops over buses and offers, for Numba to compile."""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, where, zeros_like
from ldfjax.solver.cpu import system as kkt
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.lanes import lanes_set
from ldfjax.solver.cpu.system import Solver, System, count_links
from ldfjax.solver.cpu.tables import Table, as_lanes, lay_out, load, store
from ldfjax.solver.ipm import sensitivity, settings
from ldfjax.solver.ipm.sensitivity import Centre, OfferBlock
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Bus, Model
from ldfjax.solver.problem import BusUnknowns, Offer, OfferUnknowns, Sides
from ldfjax.solver.triples import Triple

_PER_BUS, _PER_OFFER = numbers_in(BusUnknowns), numbers_in(OfferUnknowns)
_VECTORS = 4


class Buses(NamedTuple):
    data: Table[Bus]
    voltage: Table[Sides]


class Offers(NamedTuple):
    data: Table[Offer]
    block: Table[OfferBlock]


class Scalars(NamedTuple):
    centre: Table[Centre]


class BusEntries(NamedTuple):
    at: Table[BusUnknowns]


class OfferEntries(NamedTuple):
    at: Table[OfferUnknowns]


class LinkEntries(NamedTuple):
    at: Table[Real]


class Vector(NamedTuple):
    """An entry for each unknown. The three tables are adjacent, and `flat` runs through them."""

    buses: Table[BusUnknowns]
    offers: Table[OfferUnknowns]
    links: Table[Real]
    flat: Table[Real]


class Work(NamedTuple):
    buses: Buses
    offers: Offers
    system: System


def numbers(model: Model, solver: Solver, tree: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    rows = len(tree.parent), len(tree.offer_bus), 1
    sizes = (numbers_in(tables, model) for tables in (Buses, Offers, Scalars))
    own = sum(a * b for a, b in zip(rows, sizes, strict=True)) + _VECTORS * unknowns(tree)
    return own + kkt.numbers(model, solver, tree)


def run(
    model: Model,
    solver: Solver,
    tree: Forest,
    inputs: Any,
    outputs: Any,
    memory: int,
    zero: Real,
    width: int,
    _: int,
) -> None:
    """Solve the systems of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(Buses, model, memory, len(tree.parent), zero)
    offers, memory = lay_out(Offers, model, memory, len(tree.offer_bus), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    rhs, memory = place_vector(model, tree, memory, zero)
    guess, memory = place_vector(model, tree, memory, zero)
    answer, memory = place_vector(model, tree, memory, zero)
    spare, memory = place_vector(model, tree, memory, zero)
    work = Work(buses, offers, kkt.place(model, solver, tree, memory, zero))

    for first in range(0, len(outputs[0]), width):
        load(buses.data, len(tree.parent), inputs[0], first, width)
        load(offers.data, len(tree.offer_bus), inputs[1], first, width)
        load(work.system.links.data, count_links(tree), inputs[2], first, width)
        load(scalars.centre, 1, inputs[3], first, width)
        load(spare.buses, len(tree.parent), inputs[4], first, width)
        load(spare.offers, len(tree.offer_bus), inputs[5], first, width)
        load(rhs.buses, len(tree.parent), inputs[7], first, width)
        load(rhs.offers, len(tree.offer_bus), inputs[8], first, width)
        load(rhs.links, count_links(tree), inputs[9], first, width)
        factorise(model, tree, work, spare, scalars.centre[0])
        solver.factorise(model, tree, work.system)

        jumps = zero
        for turn in range(settings.FILTER_ROUNDS + 2):
            solve(model, solver, tree, work, rhs, guess)
            if turn == 0:
                sizes = largest(tree, rhs), largest(tree, guess)
                jumps = where(sensitivity.may_jump(scalars.centre[0], *sizes), 1.0, 0.0)
            if turn > settings.FILTER_ROUNDS:
                subtract(tree, answer, jumps, guess)
                break
            copy(tree, answer, guess)
            if not lanes_set(jumps > 0.0):
                break
            ramp(tree, work, scalars.centre[0], guess, spare)
            if turn < settings.FILTER_ROUNDS:
                subtract(tree, rhs, jumps, spare)
            else:
                copy(tree, rhs, spare)

        store(answer.buses, len(tree.parent), outputs[0], first, width, -1)
        store(answer.offers, len(tree.offer_bus), outputs[1], first, width, -1)
        store(answer.links, count_links(tree), outputs[2], first, width, -1)


def factorise(model: Model, tree: Forest, work: Work, optimum: Vector, centre: Centre) -> None:
    (buses, offers, system), zero = work, zeros_like(centre.floor)
    for j in range(len(tree.offer_bus)):
        at, weight = optimum.offers[j], tree.offer_weight[j]
        offers.block[j] = sensitivity.offer_block(offers.data[j], at, centre, weight)
        kkt.set_response(tree, system, j, offers.block[j].response)
    for i in range(len(tree.parent) - 1, -1, -1):
        bus, here, above = buses.data[i], optimum.buses[i], optimum.buses[tree.parent[i]].node
        voltage = sensitivity.curvatures(here.voltage_price, tree.voltage_weight * centre.barrier)
        buses.voltage[i] = voltage
        system.buses.jacobian[i] = model.linearise(bus, here.node, here.branch, above, centre.floor)
        system.buses.rating[i] = sensitivity.rating_block(bus, here, centre.barrier)
        own = Triple(zero, zero, voltage.low + voltage.high)
        kkt.eliminate(model, tree, system, i, own, centre.floor)


def solve(
    model: Model, solver: Solver, tree: Forest, work: Work, rhs: Vector, guess: Vector
) -> None:
    for entry in range(unknowns(tree)):
        guess.flat[entry] = zeros_like(rhs.flat[0])
    for _ in range(settings.REFINEMENT_PASSES):
        find_misses(model, tree, work, rhs, guess)
        solver.solve(model, tree, work.system)
        improve(model, tree, work, rhs, guess)


def find_misses(model: Model, tree: Forest, work: Work, rhs: Vector, guess: Vector) -> None:
    """Make what `guess` leaves of `rhs` the system's right-hand side."""
    buses, offers, system = work
    kkt.price_links(tree, system, guess.links)
    for k in range(count_links(tree)):
        system.links.step[k] = kkt.link_balance(tree, system, k, guess.offers) - rhs.links[k]
    for j in range(len(tree.offer_bus)):
        price = kkt.offer_price(tree, system, j, guess.buses[tree.offer_bus[j]].node)
        offer = offers.data[j], offers.block[j], rhs.offers[j], guess.offers[j]
        kkt.set_offer_rhs(tree, system, j, sensitivity.offer_rhs(*offer, price))
        kkt.supply(tree, system, j, guess.offers[j].output)
    for i in range(len(tree.parent) - 1, -1, -1):
        here, above = guess.buses[i], guess.buses[tree.parent[i]].node
        jacobian, rating = system.buses.jacobian[i], system.buses.rating[i]
        terms = model.multiply(buses.data[i], jacobian, here.node, here.branch, above)
        onward = kkt.take_onward(tree, system, i, terms.sent)
        missed = sensitivity.bus_rhs(
            rating, buses.voltage[i], rhs.buses[i], here, terms, above, onward
        )
        kkt.forward(model, tree, system, i, missed)


def improve(model: Model, tree: Forest, work: Work, rhs: Vector, guess: Vector) -> None:
    buses, offers, system = work
    for i in range(len(tree.parent)):
        kkt.back(model, tree, system, i)
        guess.buses[i] = sensitivity.improve_bus(
            buses.voltage[i], rhs.buses[i], guess.buses[i], system.buses.step[i]
        )
    for j in range(len(tree.offer_bus)):
        guess.offers[j] = sensitivity.improve_offer(
            offers.block[j], rhs.offers[j], guess.offers[j], kkt.offer_step(tree, system, j)
        )
    for k in range(count_links(tree)):
        guess.links[k] = guess.links[k] + system.links.step[k]


def ramp(tree: Forest, work: Work, centre: Centre, x: Vector, result: Vector) -> None:
    buses, offers, system = work
    for i in range(len(tree.parent)):
        rating = system.buses.rating[i]
        result.buses[i] = sensitivity.bus_ramp(rating, buses.voltage[i], centre, x.buses[i])
    for j in range(len(tree.offer_bus)):
        result.offers[j] = sensitivity.offer_ramp(offers.block[j], x.offers[j])
    for k in range(count_links(tree)):
        result.links[k] = zeros_like(x.links[k])


def unknowns(tree: Forest) -> int:
    return len(tree.parent) * _PER_BUS + len(tree.offer_bus) * _PER_OFFER + count_links(tree)


def place_vector(model: Model, tree: Forest, memory: int, zero: Real) -> tuple[Vector, int]:
    buses, memory = lay_out(BusEntries, model, memory, len(tree.parent), zero)
    offers, memory = lay_out(OfferEntries, model, memory, len(tree.offer_bus), zero)
    links, memory = lay_out(LinkEntries, model, memory, count_links(tree), zero)
    return Vector(buses.at, offers.at, links.at, as_lanes(buses.at, zero)), memory


def largest(tree: Forest, x: Vector) -> Real:
    most = abs(x.flat[0])
    for entry in range(unknowns(tree)):
        most = maximum(most, abs(x.flat[entry]))
    return most


def copy(tree: Forest, target: Vector, x: Vector) -> None:
    for entry in range(unknowns(tree)):
        target.flat[entry] = x.flat[entry]


def subtract(tree: Forest, target: Vector, chosen: Real, x: Vector) -> None:
    """Subtract `x` in the lanes where `chosen` is 1."""
    for entry in range(unknowns(tree)):
        target.flat[entry] = target.flat[entry] - where(chosen > 0.0, x.flat[entry], 0.0)
