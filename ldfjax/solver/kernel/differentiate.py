"""The implicit derivative's linear solve as loops over buses and offers."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, maximum, where, zeros_like
from ldfjax.solver.constraints.rating import slope_of
from ldfjax.solver.ipm import noise, sensitivity, settings
from ldfjax.solver.ipm.sensitivity import OfferBlock, PathPoint
from ldfjax.solver.kernel import sweeps
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import KktSolver, System, count_balances
from ldfjax.solver.kernel.tables import Table, as_lanes, lanes_set, lay_out, load, store
from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import with_rating
from ldfjax.solver.models import Model
from ldfjax.solver.packing import DifferentiateInputs, DifferentiateOutputs, numbers_in
from ldfjax.solver.problem import Bus, BusUnknowns, OfferUnknowns, Sides
from ldfjax.solver.triples import Triple

_PER_BUS, _PER_OFFER = numbers_in(BusUnknowns), numbers_in(OfferUnknowns)
_VECTORS = 4


class BusTerms(NamedTuple):
    data: Table[Bus]
    voltage: Table[Sides]


class OfferTerms(NamedTuple):
    block: Table[OfferBlock]


class Scalars(NamedTuple):
    point: Table[PathPoint]


class BusEntries(NamedTuple):
    at: Table[BusUnknowns]


class OfferEntries(NamedTuple):
    at: Table[OfferUnknowns]


class BalanceEntries(NamedTuple):
    at: Table[Real]


class Vector(NamedTuple):
    """An entry for each unknown. The three tables are adjacent, and `flat` runs through them."""

    buses: Table[BusUnknowns]
    offers: Table[OfferUnknowns]
    balances: Table[Real]
    flat: Table[Real]


class Work(NamedTuple):
    buses: BusTerms
    offers: OfferTerms
    system: System


def numbers(model: Model, solver: KktSolver, forest: Forest) -> int:
    """How many numbers of scratch memory `run` needs for each lane."""
    rows = len(forest.parent), len(forest.offer_bus), 1
    sizes = (numbers_in(tables, model) for tables in (BusTerms, OfferTerms, Scalars))
    own = sum(a * b for a, b in zip(rows, sizes, strict=True)) + _VECTORS * unknowns(forest)
    return own + sweeps.numbers(model, solver, forest)


def run(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    inputs: DifferentiateInputs,
    outputs: DifferentiateOutputs,
    memory: int,
    zero: Real,
    width: int,
    _: int,
) -> None:
    """Solve the systems of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(BusTerms, model, memory, len(forest.parent), zero)
    offers, memory = lay_out(OfferTerms, model, memory, len(forest.offer_bus), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    rhs, memory = place_vector(model, forest, memory, zero)
    x, memory = place_vector(model, forest, memory, zero)
    answer, memory = place_vector(model, forest, memory, zero)
    spare, memory = place_vector(model, forest, memory, zero)
    work = Work(buses, offers, sweeps.place(model, solver, forest, memory, zero))

    for first in range(0, len(outputs.buses), width):
        load(buses.data, len(forest.parent), inputs.buses, first, width)
        load(work.system.offers.data, len(forest.offer_bus), inputs.offers, first, width)
        load(work.system.balances.data, count_balances(forest), inputs.balances, first, width)
        load(scalars.point, 1, inputs.point, first, width)
        point, goal, size, slope = scalars.point[0], zero, zero, zero
        for turn in range(2):  # the second is without the flows' noise, and seldom needed
            load(spare.buses, len(forest.parent), inputs.at_buses, first, width)
            load(spare.offers, len(forest.offer_bus), inputs.at_offers, first, width)
            if turn > 0:
                goal = noise.goal(remove_noise(model, forest, work, spare, point), size, slope)
                if not lanes_set(goal > 0.0):
                    break
            load(rhs.buses, len(forest.parent), inputs.rhs_buses, first, width)
            load(rhs.offers, len(forest.offer_bus), inputs.rhs_offers, first, width)
            load(rhs.balances, count_balances(forest), inputs.rhs_energy_price, first, width)
            factorise(model, forest, work, spare, point)
            solver.factorise(model, forest, work.system)
            size = largest(forest, rhs)
            slope = filtered(model, solver, forest, work, point, size, (rhs, answer, x, spare))

            lanes = lanes_set(slope < goal) if turn > 0 else -1
            store(answer.buses, len(forest.parent), outputs.buses, first, width, lanes)
            store(answer.offers, len(forest.offer_bus), outputs.offers, first, width, lanes)
            store(
                answer.balances, count_balances(forest), outputs.energy_price, first, width, lanes
            )
            if not lanes_set(sensitivity.may_jump(point, size, slope)):
                break


def filtered(
    model: Model,
    solver: KktSolver,
    forest: Forest,
    work: Work,
    point: PathPoint,
    largest_rhs: Real,
    vectors: tuple[Vector, Vector, Vector, Vector],
) -> Real:
    """Solve for the `answer` without its jumps, and give its largest entry."""
    (rhs, answer, x, spare), jumps = vectors, zeros_like(largest_rhs)
    for turn in range(settings.FILTER_ROUNDS + 2):
        found = x if turn > settings.FILTER_ROUNDS else answer
        solve(model, solver, forest, work, rhs, found, jumps)
        if turn > settings.FILTER_ROUNDS:
            break
        if turn == 0:
            slope = largest(forest, answer)
            jumps = where(sensitivity.may_jump(point, largest_rhs, slope), 1.0, 0.0)
            if not lanes_set(jumps > 0.0):
                return slope
        barrier_terms(model, forest, work, point, answer, spare)
        if turn < settings.FILTER_ROUNDS:
            subtract(forest, rhs, jumps, spare)
        else:
            copy(forest, rhs, spare)
    subtract(forest, answer, jumps, x)
    return largest(forest, answer)


def remove_noise(model: Model, forest: Forest, work: Work, at: Vector, point: PathPoint) -> Real:
    """Change the optimum's flows, and give the most that one of them has `felt` it."""
    most = zeros_like(point.barrier)
    for i in range(len(forest.parent)):
        given, above = at.buses[i], at.buses[forest.parent[i]].node
        clean = noise.without_noise(model, work.buses.data[i], given, above, point)
        at.buses[i], most = clean, maximum(most, noise.felt(given.branch, clean.branch))
    return most


def factorise(model: Model, forest: Forest, work: Work, optimum: Vector, point: PathPoint) -> None:
    (buses, offers, system), zero = work, zeros_like(point.min_curvature)
    for j in range(len(forest.offer_bus)):
        at, weight = optimum.offers[j], forest.offer_weight[j]
        offers.block[j] = sensitivity.offer_block(system.offers.data[j], at, point, weight)
        sweeps.set_response(forest, system, j, offers.block[j].response)
    for i in range(len(forest.parent) - 1, -1, -1):
        bus, here = buses.data[i], optimum.buses[i]
        above = sweeps.passed(forest, i, optimum.buses[forest.parent[i]].node)
        voltage = sensitivity.curvatures(here.voltage_dual, forest.voltage_weight * point.barrier)
        buses.voltage[i] = voltage
        system.buses.jacobian[i] = model.linearise(
            bus.parameters, here.node, here.branch, above, point.min_curvature
        )
        slope = slope_of(model, bus)
        system.buses.rating[i] = sensitivity.rating_block(bus, slope, here, point.barrier)
        own = Triple(zero, zero, voltage.low + voltage.high)
        sweeps.eliminate(model, forest, system, i, own, zero + 1.0, point.min_curvature)


def solve(
    model: Model, solver: KktSolver, forest: Forest, work: Work, rhs: Vector, x: Vector, jumps: Real
) -> None:
    for entry in range(unknowns(forest)):
        x.flat[entry] = zeros_like(rhs.flat[0])
    for _ in range(settings.REFINEMENT_PASSES):
        find_misses(model, forest, work, rhs, x, jumps)
        solver.solve(model, forest, work.system)
        improve(model, forest, work, rhs, x)


def find_misses(
    model: Model, forest: Forest, work: Work, rhs: Vector, x: Vector, jumps: Real
) -> None:
    """Make what `x` leaves of `rhs` the system's right-hand side."""
    (buses, offers, system), zero = work, zeros_like(x.flat[0])
    sweeps.price_storage(forest, system, x.balances)
    for k in range(count_balances(forest)):
        unmet = sweeps.storage_balance(forest, system, k, x.offers) - rhs.balances[k]
        system.balances.step[k] = unmet + jumps * _regularisation(forest, system, k, x)
    for j in range(len(forest.offer_bus)):
        at = x.buses[forest.offer_bus[j]]
        price = (
            at.rating_dual
            if sweeps.is_elastic(forest, j)
            else sweeps.offer_price(system, j, at.node)
        )
        offer = system.offers.data[j], offers.block[j], rhs.offers[j], x.offers[j]
        sweeps.set_offer_rhs(forest, system, j, sensitivity.offer_rhs(*offer, price))
        sweeps.supply(forest, system, j, x.offers[j].output)
    for i in range(len(forest.parent) - 1, -1, -1):
        here, above = x.buses[i], sweeps.passed(forest, i, x.buses[forest.parent[i]].node)
        jacobian, rating = system.buses.jacobian[i], system.buses.rating[i]
        terms = model.multiply(buses.data[i].parameters, jacobian, here.node, here.branch, above)
        sent = with_rating(terms.sent, rating.normal_v, here.rating_dual)
        onward = sweeps.take_onward(forest, system, i, sent)
        j = sweeps.elastic_offer(forest, i)
        elastic = x.offers[j].output if j >= 0 else zero
        missed = sensitivity.bus_rhs(
            rating, buses.voltage[i], rhs.buses[i], here, elastic, terms, above, onward
        )
        sweeps.forward(model, forest, system, i, missed, zero, zero + 1.0)


def improve(model: Model, forest: Forest, work: Work, rhs: Vector, x: Vector) -> None:
    (buses, offers, system), one = work, zeros_like(x.flat[0]) + 1.0
    for i in range(len(forest.parent)):
        sweeps.back(model, forest, system, i)
        x.buses[i] = sensitivity.improve_bus(
            buses.voltage[i], rhs.buses[i], x.buses[i], system.buses.step[i]
        )
    for j in range(len(forest.offer_bus)):
        x.offers[j] = sensitivity.improve_offer(
            offers.block[j], rhs.offers[j], x.offers[j], sweeps.offer_step(forest, system, j, one)
        )
    for k in range(count_balances(forest)):
        x.balances[k] = x.balances[k] + system.balances.step[k]


def barrier_terms(
    model: Model, forest: Forest, work: Work, point: PathPoint, x: Vector, result: Vector
) -> None:
    buses, offers, system = work
    for i in range(len(forest.parent)):
        parent, at = forest.parent[i], (system.buses.rating[i], buses.voltage[i], point, x.buses[i])
        v_above, jacobian = x.buses[parent].node.v, system.buses.jacobian[i]
        own = sensitivity.slight_curvature(
            model, buses.data[i], jacobian, x.buses[i].branch, v_above
        )
        result.buses[i], on_v = sensitivity.bus_barrier_terms(*at, v_above, own)
        (p, q, v), branch, voltage_dual, rating_dual = result.buses[parent]
        result.buses[parent] = BusUnknowns(
            Triple(p, q, v + on_v), branch, voltage_dual, rating_dual
        )
    for j in range(len(forest.offer_bus)):
        result.offers[j] = sensitivity.offer_barrier_terms(offers.block[j], x.offers[j])
    for k in range(count_balances(forest)):
        result.balances[k] = _regularisation(forest, system, k, x)


def _regularisation(forest: Forest, system: System, k: int, x: Vector) -> Real:
    response = sweeps.battery_responses(forest, system, k)
    added = schur.regularisation(system.balances.data[k], response, forest.regularisation)
    return -added * x.balances[k]


def unknowns(forest: Forest) -> int:
    return (
        len(forest.parent) * _PER_BUS + len(forest.offer_bus) * _PER_OFFER + count_balances(forest)
    )


def place_vector(model: Model, forest: Forest, memory: int, zero: Real) -> tuple[Vector, int]:
    buses, memory = lay_out(BusEntries, model, memory, len(forest.parent), zero)
    offers, memory = lay_out(OfferEntries, model, memory, len(forest.offer_bus), zero)
    balances, memory = lay_out(BalanceEntries, model, memory, count_balances(forest), zero)
    return Vector(buses.at, offers.at, balances.at, as_lanes(buses.at, zero)), memory


def largest(forest: Forest, x: Vector) -> Real:
    most = abs(x.flat[0])
    for entry in range(unknowns(forest)):
        most = maximum(most, abs(x.flat[entry]))
    return most


def copy(forest: Forest, target: Vector, x: Vector) -> None:
    for entry in range(unknowns(forest)):
        target.flat[entry] = x.flat[entry]


def subtract(forest: Forest, target: Vector, chosen: Real, x: Vector) -> None:
    """Subtract `x` in the lanes where `chosen` is 1."""
    for entry in range(unknowns(forest)):
        target.flat[entry] = target.flat[entry] - where(chosen > 0.0, x.flat[entry], 0.0)
