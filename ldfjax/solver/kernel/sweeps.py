"""The KKT system in scratch memory, and its block elimination as steps at one bus.

A kernel takes them inside its own loops, while the bus's rows are in the cache: `eliminate` and
`forward` from the last bus to the first, and `back` from the first to the last. What joins the
trees is left to a `KktSolver`, which works between the two sweeps. So are the buses of a trunk: the
sweeps only gather their terms.
"""

from typing import Any, NamedTuple, Protocol

from ldfjax.solver import storage
from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kkt import blocks
from ldfjax.solver.kkt.blocks import Block, Pivot, RatingBlock, Step
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Jacobian, Transfer
from ldfjax.solver.problem import Offer, StorageBalance
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Triple, earned, nothing, plus, supplied, voltage_only


class BusRows(NamedTuple):
    # What a bus has been sent by its offers and children. Taking it leaves zero for the next sweep.
    block: Table[Block]
    rhs: Table[Triple]  # the flows of `take_onward` too, which end in the same sum
    # Its branch, and the factors. They are apart, because the way down has no use for the largest.
    jacobian: Table[Jacobian]
    rating: Table[RatingBlock]
    transfer: Table[Transfer]
    pivot: Table[Pivot]
    step: Table[Step]  # between `forward` and `back`, the right-hand side that the bus has kept


class OfferRows(NamedTuple):
    data: Table[Offer]
    response: Table[Real]
    rhs: Table[Real]
    storage_price: Table[Real]  # what the energy prices last given to `price_storage` add to it


class BalanceRows(NamedTuple):
    """A row for each battery and period, with the periods adjacent."""

    data: Table[StorageBalance]
    step: Table[Real]  # of the energy price; before the solve, its right-hand side


class Gathered(NamedTuple):
    """What `eliminate_branch` takes."""

    below: Block
    scale: Real
    min_curvature: Real


class TrunkRows(NamedTuple):
    gathered: Table[Gathered]


class System(NamedTuple):
    buses: BusRows
    offers: OfferRows
    balances: BalanceRows
    trunk: TrunkRows
    own: Any  # the KKT solver's tables


class KktSolver(Protocol):
    """The module `independent` or `horizon`."""

    def numbers(self, forest: Forest, /) -> int:
        """How many numbers `place` needs for each lane."""

    def place(self, model: Model, forest: Forest, memory: int, zero: Real, /) -> Any:
        """Lay out the solver's own tables."""

    def factorise(self, model: Model, forest: Forest, system: System, /) -> Real:
        """Finish the factorisation once every bus is eliminated, and give that part's inertia."""

    def solve(self, model: Model, forest: Forest, system: System, /) -> None:
        """Between the forward and the back substitution, solve for the energy prices."""


def numbers(model: Model, solver: KktSolver, forest: Forest) -> int:
    """How many numbers `place` needs for each lane."""
    rows = len(forest.parent), len(forest.offer_bus), count_balances(forest), count_trunk(forest)
    sizes = (numbers_in(tables, model) for tables in (BusRows, OfferRows, BalanceRows, TrunkRows))
    return sum(a * b for a, b in zip(rows, sizes, strict=True)) + solver.numbers(forest)


def place(model: Model, solver: KktSolver, forest: Forest, memory: int, zero: Real) -> System:
    buses, memory = lay_out(BusRows, model, memory, len(forest.parent), zero)
    offers, memory = lay_out(OfferRows, model, memory, len(forest.offer_bus), zero)
    balances, memory = lay_out(BalanceRows, model, memory, count_balances(forest), zero)
    trunk, memory = lay_out(TrunkRows, model, memory, count_trunk(forest), zero)
    for i in range(len(forest.parent)):  # scratch memory holds anything at first
        buses.rhs[i] = nothing(zero)
        buses.block[i] = blocks.diagonal(nothing(zero))
    for j in range(len(forest.offer_bus)):
        offers.storage_price[j] = zero
    return System(buses, offers, balances, trunk, solver.place(model, forest, memory, zero))


def count_balances(forest: Forest) -> int:
    return len(forest.battery_bus) * forest.periods


def count_trunk(forest: Forest) -> int:
    return len(forest.trunk) * forest.periods


def is_on_trunk(forest: Forest, i: int) -> bool:
    return len(forest.trunk_row) > 0 and forest.trunk_row[i] >= 0


def battery_offers(forest: Forest, k: int) -> tuple[int, int, int]:
    """The offers in a battery's balance: its charge, its discharge and its stored energy."""
    stored = len(forest.offer_bus) - count_balances(forest) + k
    return stored - 2 * count_balances(forest), stored - count_balances(forest), stored


def battery_responses(forest: Forest, system: System, k: int) -> Battery:
    (c, d, s), response = battery_offers(forest, k), system.offers.response
    return Battery(response[c], response[d], response[s])


def is_gauge(forest: Forest, i: int) -> bool:
    return len(forest.is_gauge) > 0 and forest.is_gauge[i] > 0


def elastic_offer(forest: Forest, i: int) -> int:
    """The one that loosens the bus's rating, or −1."""
    return forest.elastic[i] if len(forest.elastic) > 0 else -1


def is_elastic(forest: Forest, j: int) -> bool:
    return elastic_offer(forest, forest.offer_bus[j]) == j


def passed(forest: Forest, i: int, between: Triple) -> Triple:
    """As much as the bus's branch passes on, to its parent or from it."""
    return voltage_only(between) if is_gauge(forest, i) else between


def price_storage(forest: Forest, system: System, energy_price: Table[Real]) -> None:
    """A battery's last period is followed by another's first, whose retention is zero."""
    data, count, price = system.balances.data, count_balances(forest), system.offers.storage_price
    for k in range(count):
        after, (c, d, s) = (k + 1) % count, battery_offers(forest, k)
        found = storage.prices(data[k], energy_price[k], data[after], energy_price[after])
        price[c], price[d], price[s] = found


def storage_balance(forest: Forest, system: System, k: int, offers: Any) -> Real:
    """`offers` is a table whose records have an `output`."""
    c, d, s = battery_offers(forest, k)
    now = Battery(offers[c].output, offers[d].output, offers[s].output)
    return storage.balance(system.balances.data[k], now, offers[s - 1].output)


def offer_price(system: System, j: int, node: Triple) -> Real:
    return earned(system.offers.data[j].direction, node) + system.offers.storage_price[j]


def supply(forest: Forest, system: System, j: int, output: Real) -> None:
    onward, i = system.buses.rhs, forest.offer_bus[j]
    onward[i] = plus(onward[i], supplied(system.offers.data[j].direction, -output))


def take_onward(forest: Forest, system: System, i: int, sent: Triple) -> Triple:
    """What the bus sends to its children, less its supply. `sent` is what its parent sends it."""
    onward, parent = system.buses.rhs, forest.parent[i]
    taken = onward[i]
    onward[parent] = plus(onward[parent], passed(forest, i, sent))
    onward[i] = nothing(sent.p)  # last, since a root is its own parent
    return taken


def set_response(forest: Forest, system: System, j: int, response: Real) -> None:
    block, i = system.buses.block, forest.offer_bus[j]
    system.offers.response[j] = response
    block[i] = blocks.add(block[i], blocks.along(system.offers.data[j].direction, response))


def eliminate(
    model: Model,
    forest: Forest,
    system: System,
    i: int,
    own: Triple,
    scale: Real,
    min_curvature: Real,
) -> Real:
    """Factorise a branch whose `jacobian` and `rating` are set, and give its inertia.

    `own` is its bus's diagonal, and `scale` the price of an elastic offer per unit of `η`.
    """
    buses, parent = system.buses, forest.parent[i]
    below = blocks.add(buses.block[i], blocks.diagonal(own))
    buses.block[i] = blocks.diagonal(nothing(min_curvature))
    if is_on_trunk(forest, i):
        system.trunk.gathered[forest.trunk_row[i]] = Gathered(below, scale, min_curvature)
        return zeros_like(scale)
    upward, inertia = eliminate_branch(model, forest, system, i, below, scale, min_curvature)
    buses.block[parent] = blocks.add(buses.block[parent], upward)
    return inertia


def eliminate_branch(
    model: Model,
    forest: Forest,
    system: System,
    i: int,
    below: Block,
    scale: Real,
    min_curvature: Real,
) -> tuple[Block, Real]:
    """Keep the factors of a branch or a root, and give its parent's term and its inertia."""
    buses = system.buses
    if i < forest.roots:
        root = model.at_root(below, buses.jacobian[i])
        buses.pivot[i] = Pivot(root, min_curvature)
        return blocks.diagonal(nothing(scale)), blocks.root_inertia(root, forest.free_root[i] > 0)
    rating, j = buses.rating[i], elastic_offer(forest, i)
    if j >= 0:
        rating = blocks.loosened(rating, scale * scale * system.offers.response[j])
    found = model.eliminate(below, buses.jacobian[i], rating, min_curvature)
    buses.transfer[i], buses.pivot[i], upward, inertia = found
    if is_gauge(forest, i):
        upward = blocks.voltage_only(upward)
    return upward, inertia


def set_offer_rhs(forest: Forest, system: System, j: int, rhs: Real) -> None:
    system.offers.rhs[j] = rhs
    supply(forest, system, j, system.offers.response[j] * rhs)


def forward(
    model: Model, forest: Forest, system: System, i: int, rhs: Step, on_v: Real, scale: Real
) -> None:
    """Carry the bus's own `rhs`, and what it has been sent, to its parent.

    `on_v` goes straight into the equation of the parent's voltage.
    """
    buses, parent, j = system.buses, forest.parent[i], elastic_offer(forest, i)
    loosening = zeros_like(scale)
    if j >= 0:
        loosening = scale * system.offers.response[j] * system.offers.rhs[j]
    rhs = Step(plus(rhs.node, buses.rhs[i]), rhs.branch, rhs.rating + loosening)
    buses.rhs[i] = nothing(rhs.rating)
    if i >= forest.roots:
        p, q, v = nothing(on_v)
        if not is_on_trunk(forest, i):
            rhs, (p, q, v) = substitute_forward(model, buses, i, rhs)
        buses.rhs[parent] = plus(buses.rhs[parent], passed(forest, i, Triple(p, q, v + on_v)))
    buses.step[i] = rhs


def back(model: Model, forest: Forest, system: System, i: int) -> None:
    """Find the bus's `step` from its parent's."""
    if not is_on_trunk(forest, i):
        step = system.buses.step
        above = passed(forest, i, step[forest.parent[i]].node)
        step[i] = substitute_back(model, forest, system.buses, i, step[i], above)


def offer_step(forest: Forest, system: System, j: int, scale: Real) -> Real:
    step = system.buses.step[forest.offer_bus[j]]
    price = scale * step.rating if is_elastic(forest, j) else offer_price(system, j, step.node)
    return system.offers.response[j] * (system.offers.rhs[j] + price)


def substitute_forward(model: Model, buses: BusRows, i: int, rhs: Step) -> tuple[Step, Triple]:
    return model.forward(buses.transfer[i], buses.pivot[i], buses.jacobian[i], buses.rating[i], rhs)


def substitute_back(
    model: Model, forest: Forest, buses: BusRows, i: int, kept: Step, above: Triple
) -> Step:
    if i < forest.roots:
        block, min_curvature = buses.pivot[i]  # a root has no rating, so `eliminate` left it here
        return blocks.solve_root(block, kept.node, forest.free_root[i] > 0, min_curvature)
    return model.back(buses.pivot[i], buses.jacobian[i], buses.rating[i], kept, above)
