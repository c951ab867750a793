"""The implicit derivative's linear solve as loops over buses and offers, for Numba to compile."""

from typing import Any, NamedTuple

from ldfjax.solver import newton, sensitivity
from ldfjax.solver.arithmetic import Real
from ldfjax.solver.circuit import Impedance, as_power, price_of
from ldfjax.solver.cpu import sweeps
from ldfjax.solver.cpu.sweeps import Circuit
from ldfjax.solver.cpu.tables import Table, lay_out, load, store
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Sides, Topology


class Buses(NamedTuple):
    data: Table[Bus]
    optimum: Table[BusUnknowns]
    rhs: Table[BusUnknowns]
    guess: Table[BusUnknowns]
    band: Table[Sides]
    impedance: Table[Impedance]


class Offers(NamedTuple):
    data: Table[Offer]
    optimum: Table[OfferUnknowns]
    rhs: Table[OfferUnknowns]
    guess: Table[OfferUnknowns]
    bounds: Table[Sides]
    response: Table[Real]
    force: Table[Real]


class Scalars(NamedTuple):
    barrier: Table[Real]


def run(
    tree: Topology, inputs: Any, outputs: Any, memory: int, zero: Real, width: int, passes: int
) -> None:
    """Solve the systems of `inputs` in groups of `width`, with `memory` as scratch."""
    buses, memory = lay_out(Buses, memory, len(tree.parent), zero)
    offers, memory = lay_out(Offers, memory, len(tree.offer_bus), zero)
    scalars, memory = lay_out(Scalars, memory, 1, zero)
    net, memory = lay_out(Circuit, memory, len(tree.parent), zero)

    for first in range(0, len(inputs[0]), width):
        load(buses.data, inputs[0], first, width)
        load(offers.data, inputs[1], first, width)
        load(scalars.barrier, inputs[2], first, width)
        load(buses.optimum, inputs[3], first, width)
        load(offers.optimum, inputs[4], first, width)
        load(buses.rhs, inputs[5], first, width)
        load(offers.rhs, inputs[6], first, width)
        factorise(tree, buses, offers, net, scalars.barrier[0], zero)
        for _ in range(passes):
            find_misses(tree, buses, offers, net)
            improve(tree, buses, offers, net)
        store(buses.guess, outputs[0], first, width, -1)
        store(offers.guess, outputs[1], first, width, -1)


def factorise(
    tree: Topology, buses: Buses, offers: Offers, net: Circuit, barrier: Real, zero: Real
) -> None:
    over_band = 1.0 / (tree.band_weight * barrier)
    for i in range(len(tree.parent)):
        buses.guess[i] = sensitivity.no_bus_change(zero)
        buses.band[i] = sensitivity.curvatures(buses.optimum[i].band_price, over_band)
        buses.impedance[i] = sensitivity.impedance(buses.data[i], buses.optimum[i], barrier)
        sweeps.clear(net, i, zero)
    for j in range(len(tree.offer_bus)):
        at, product = offers.optimum[j], tree.offer_weight[j] * barrier
        bounds = sensitivity.curvatures(at.bound_price, 1.0 / product)
        response = newton.response(offers.data[j], at.output, bounds.low + bounds.high, product)
        offers.guess[j] = sensitivity.no_offer_change(zero)
        offers.bounds[j], offers.response[j] = bounds, response
        sweeps.add_shunt(net, tree.offer_bus[j], as_power(tree.offer_is_real[j], response))
    for i in range(len(tree.parent) - 1, -1, -1):
        sweeps.eliminate(tree, net, i, sensitivity.bus_shunt(buses.band[i]), buses.impedance[i])


def find_misses(tree: Topology, buses: Buses, offers: Offers, net: Circuit) -> None:
    """Drive the circuit with what the present guess leaves of the right-hand side."""
    for j in range(len(tree.offer_bus)):
        i, is_real, guess = tree.offer_bus[j], tree.offer_is_real[j], offers.guess[j]
        price = price_of(is_real, buses.guess[i].potential)
        force = sensitivity.offer_force(
            offers.data[j], offers.bounds[j], offers.rhs[j], guess, price
        )
        offers.force[j] = force
        output = guess.output + offers.response[j] * force
        sweeps.add_onward(net, i, as_power(is_real, -output))
    for i in range(len(tree.parent) - 1, -1, -1):
        here, above, z = buses.guess[i], buses.guess[tree.parent[i]].potential, buses.impedance[i]
        onward = sweeps.take_onward(tree, net, i, here.current)
        drive = sensitivity.bus_drive(z, buses.band[i], buses.rhs[i], here, above, onward)
        sweeps.pass_up(tree, net, i, drive, z)


def improve(tree: Topology, buses: Buses, offers: Offers, net: Circuit) -> None:
    for i in range(len(tree.parent)):
        sweeps.pass_down(tree, net, i, buses.impedance[i])
        buses.guess[i] = sensitivity.improve_bus(
            buses.band[i], buses.rhs[i], buses.guess[i], net.move[i]
        )
    for j in range(len(tree.offer_bus)):
        price_change = price_of(tree.offer_is_real[j], net.move[tree.offer_bus[j]].potential)
        change = offers.response[j] * (offers.force[j] + price_change)
        offers.guess[j] = sensitivity.improve_offer(
            offers.bounds[j], offers.rhs[j], offers.guess[j], change
        )
