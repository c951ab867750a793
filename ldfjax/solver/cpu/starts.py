"""The first iterate as loops over buses and offers, for Numba to compile."""

from typing import Any

from ldfjax.solver.arithmetic import Flag, Real, where
from ldfjax.solver.cones import crowd
from ldfjax.solver.cpu import folding
from ldfjax.solver.cpu import system as kkt
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.system import count_links
from ldfjax.solver.cpu.tables import load, select
from ldfjax.solver.cpu.work import Work, offer_price
from ldfjax.solver.ipm import certificates, settings, starts
from ldfjax.solver.ipm.newton import BusPoint
from ldfjax.solver.problem import BusUnknowns, Sides


def warm(tree: Forest, work: Work, guess: Any, first: int, width: int, barrier: Real) -> None:
    """Start every lane from the tables of a `Guess`."""
    buses, offers, links, system, whole, _ = work
    load(whole.answer, len(tree.anchor), guess[0], first, width)
    load(offers.change, len(tree.offer_bus), guess[1], first, width)
    load(links.price, count_links(tree), guess[2], first, width)
    for i in range(len(tree.parent), len(tree.anchor)):
        (u, w, total, flow_price), own = whole.answer[tree.anchor[i]], whole.answer[i].voltage_price
        total = Sides(total.low + own.low, total.high + own.high)
        whole.answer[tree.anchor[i]] = BusUnknowns(u, w, total, flow_price)
    for i in range(len(tree.parent)):
        bus = buses.data[i], whole.answer[i]
        buses.point[i] = starts.warm_bus(*bus, barrier, tree.voltage_weight)
    kkt.price_links(tree, system, links.price)
    for j in range(len(tree.offer_bus)):
        offer = offers.data[j], offers.change[j], offer_price(tree, work, j)
        weight = tree.offer_weight[j] * offers.data[j].share
        offers.point[j] = starts.warm_offer(*offer, weight * barrier)


def cold(tree: Forest, work: Work, barrier: Real, chosen: Flag, has_ray: Real) -> None:
    buses, offers, links = work[:3]
    for i in range(len(tree.parent)):
        bus = starts.cold_bus(buses.data[i], barrier, tree.voltage_weight)
        buses.point[i] = select(chosen, bus, buses.point[i])
    for j in range(len(tree.offer_bus)):
        offers.data[j] = certificates.without_cost(offers.data[j], has_ray)
        weight = tree.offer_weight[j] * offers.data[j].share
        offer = starts.cold_offer(offers.data[j], weight * barrier)
        offers.point[j] = select(chosen, offer, offers.point[j])
    for k in range(count_links(tree)):
        links.price[k] = where(chosen, settings.FIRST_PRICE, links.price[k])


def centre_crowds(tree: Forest, work: Work, chosen: Flag) -> None:
    """Finish either start, which takes each box to stand alone."""
    buses = work.buses
    folding.count(tree, work, buses.point)
    for i in range(len(tree.parent)):
        u, w, alone, rating = buses.point[i]
        voltage = select(chosen, crowd.centred(alone, buses.crowd[i]), alone)
        buses.point[i] = BusPoint(u, w, voltage, rating)
