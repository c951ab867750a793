"""The KKT system in scratch memory, and its block elimination as steps at one bus.

A kernel takes them inside its own loops, while the bus's rows are in the cache: `eliminate` and
`forward` from the last bus to the first, and `back` from the first to the last. What joins the
trees is left to a KKT solver, `tree` or `horizon`, which works between the two sweeps.
"""

from typing import Any, NamedTuple

from ldfjax.solver import storage
from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.tables import Table, lay_out
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, RatingBlock, Step
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Jacobian, Model, Transfer
from ldfjax.solver.problem import Link
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Triple, from_slot, into_slot, nothing, plus

Solver = Any  # the module `tree` or `horizon`


class Buses(NamedTuple):
    # What a bus has been sent by its offers and children. Taking it leaves zero for the next sweep.
    block: Table[Block]
    rhs: Table[Triple]  # the flows of `take_onward` too, which end in the same sum
    # Its branch, and the factors. They are apart, because the way down has no use for the largest.
    jacobian: Table[Jacobian]
    rating: Table[RatingBlock]
    transfer: Table[Transfer]
    pivot: Table[Pivot]
    step: Table[Step]  # between `forward` and `back`, the right-hand side that the bus has kept


class Offers(NamedTuple):
    response: Table[Real]
    rhs: Table[Real]
    link_price: Table[Real]  # what the energy prices last given to `price_links` add to its price


class Links(NamedTuple):
    """A row for each battery and period, with the periods adjacent."""

    data: Table[Link]
    step: Table[Real]  # of the energy price; before the solve, its right-hand side


class System(NamedTuple):
    buses: Buses
    offers: Offers
    links: Links
    own: Any  # the KKT solver's tables


def numbers(model: Model, solver: Solver, tree: Forest) -> int:
    """How many numbers `place` needs for each lane."""
    rows = (len(tree.parent), Buses), (len(tree.offer_bus), Offers), (count_links(tree), Links)
    return sum(count * numbers_in(tables, model) for count, tables in rows) + solver.numbers(tree)


def place(model: Model, solver: Solver, tree: Forest, memory: int, zero: Real) -> System:
    buses, memory = lay_out(Buses, model, memory, len(tree.parent), zero)
    offers, memory = lay_out(Offers, model, memory, len(tree.offer_bus), zero)
    links, memory = lay_out(Links, model, memory, count_links(tree), zero)
    for i in range(len(tree.parent)):  # scratch memory holds anything at first
        buses.rhs[i] = nothing(zero)
        buses.block[i] = blocks.diagonal(nothing(zero))
    for j in range(len(tree.offer_bus)):
        offers.link_price[j] = zero
    return System(buses, offers, links, solver.place(model, tree, memory, zero))


def count_links(tree: Forest) -> int:
    return len(tree.battery_bus) * tree.periods


def battery_offers(tree: Forest, link: int) -> tuple[int, int, int]:
    """The offers of a link: its charge, its discharge and its stored energy."""
    stored = len(tree.offer_bus) - count_links(tree) + link
    return stored - 2 * count_links(tree), stored - count_links(tree), stored


def price_links(tree: Forest, system: System, energy_price: Table[Real]) -> None:
    """A battery's last period is followed by another's first, whose retention is zero."""
    data, count, price = system.links.data, count_links(tree), system.offers.link_price
    for k in range(count):
        after, (c, d, s) = (k + 1) % count, battery_offers(tree, k)
        found = storage.prices(data[k], energy_price[k], data[after], energy_price[after])
        price[c], price[d], price[s] = found


def link_balance(tree: Forest, system: System, k: int, offers: Any) -> Real:
    """`offers` is a table whose records have an `output`."""
    c, d, s = battery_offers(tree, k)
    now = Battery(offers[c].output, offers[d].output, offers[s].output)
    return storage.balance(system.links.data[k], now, offers[s - 1].output)


def offer_price(tree: Forest, system: System, j: int, node: Triple) -> Real:
    return from_slot(tree.offer_slot[j], node) + system.offers.link_price[j]


def supply(tree: Forest, system: System, j: int, output: Real) -> None:
    onward, i = system.buses.rhs, tree.offer_bus[j]
    onward[i] = plus(onward[i], into_slot(tree.offer_slot[j], -output))


def take_onward(tree: Forest, system: System, i: int, sent: Triple) -> Triple:
    """What the bus sends to its children, less its supply. `sent` is what its parent sends it."""
    onward, parent = system.buses.rhs, tree.parent[i]
    taken = onward[i]
    onward[parent] = plus(onward[parent], sent)
    onward[i] = nothing(sent.p)  # last, since a root is its own parent
    return taken


def set_response(tree: Forest, system: System, j: int, response: Real) -> None:
    block, i = system.buses.block, tree.offer_bus[j]
    system.offers.response[j] = response
    block[i] = blocks.add(block[i], blocks.diagonal(into_slot(tree.offer_slot[j], response)))


def eliminate(model: Model, tree: Forest, system: System, i: int, own: Triple, floor: Real) -> None:
    """Factorise a branch whose `jacobian` and `rating` are set. `own` is its bus's diagonal."""
    buses, zero = system.buses, zeros_like(floor)
    below = blocks.add(buses.block[i], blocks.diagonal(own))
    buses.block[i] = blocks.diagonal(nothing(zero))
    if i < tree.roots:
        buses.pivot[i] = Pivot(model.elimination.at_root(below, buses.jacobian[i]), floor)
    else:
        found = model.elimination.eliminate(below, buses.jacobian[i], buses.rating[i], floor)
        buses.transfer[i], buses.pivot[i], upward = found
        buses.block[tree.parent[i]] = blocks.add(buses.block[tree.parent[i]], upward)


def set_offer_rhs(tree: Forest, system: System, j: int, rhs: Real) -> None:
    total, i = system.buses.rhs, tree.offer_bus[j]
    system.offers.rhs[j] = rhs
    total[i] = plus(total[i], into_slot(tree.offer_slot[j], -system.offers.response[j] * rhs))


def forward(model: Model, tree: Forest, system: System, i: int, rhs: Step) -> None:
    """Carry the bus's own `rhs`, and what it has been sent, to its parent."""
    buses = system.buses
    rhs = Step(plus(rhs.node, buses.rhs[i]), rhs.branch, rhs.rating)
    buses.rhs[i] = nothing(rhs.rating)
    if i >= tree.roots:
        rhs, upward = substitute_forward(model, buses, i, rhs)
        buses.rhs[tree.parent[i]] = plus(buses.rhs[tree.parent[i]], upward)
    buses.step[i] = rhs


def back(model: Model, tree: Forest, system: System, i: int) -> None:
    """Find the bus's `step` from its parent's."""
    step = system.buses.step
    step[i] = substitute_back(model, tree, system.buses, i, step[i], step[tree.parent[i]].node)


def offer_step(tree: Forest, system: System, j: int) -> Real:
    price = offer_price(tree, system, j, system.buses.step[tree.offer_bus[j]].node)
    return system.offers.response[j] * (system.offers.rhs[j] + price)


def substitute_forward(model: Model, buses: Buses, i: int, rhs: Step) -> tuple[Step, Triple]:
    branch, rating = buses.jacobian[i], buses.rating[i]
    return model.elimination.forward(buses.transfer[i], buses.pivot[i], branch, rating, rhs)


def substitute_back(
    model: Model, tree: Forest, buses: Buses, i: int, kept: Step, above: Triple
) -> Step:
    if i < tree.roots:
        block, floor = buses.pivot[i]  # a root has no rating, so `eliminate` left the floor here
        return blocks.solve_root(block, kept.node, tree.free_root[i], floor)
    return model.elimination.back(buses.pivot[i], buses.jacobian[i], buses.rating[i], kept, above)
