"""The KKT solver for periods that batteries join: the Schur complement of `kkt.schur`.

A right-hand side at the batteries touches only the spine: their paths to the roots. So a step takes
about `periods · batteries · (spine + batteries²)` operations besides the sweeps.
"""

from typing import NamedTuple

from ldfjax.solver import storage
from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.cpu import dense
from ldfjax.solver.cpu.forest import Forest
from ldfjax.solver.cpu.system import (
    System,
    battery_offers,
    count_links,
    price_links,
    substitute_back,
    substitute_forward,
)
from ldfjax.solver.cpu.tables import Table, lay_out
from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.placeholders import Model
from ldfjax.solver.storage import Battery
from ldfjax.solver.triples import Triple, nothing, plus


class Probe(NamedTuple):
    """A solve along the spine. Whoever uses a row of `rhs` leaves it zero."""

    rhs: Table[Triple]
    node: Table[Triple]


class Numbers(NamedTuple):
    at: Table[Real]


class Tables(NamedTuple):
    probe: Probe
    pull: Table[Real]  # [battery, period]
    factors: Table[Real]  # [period, battery, battery]: G, and then the factors of H + D
    work: Table[Real]  # [battery, battery]


def numbers(tree: Forest) -> int:
    size = len(tree.battery_bus)
    return len(tree.parent) * numbers_in(Probe) + count_links(tree) * (1 + size) + size * size


def place(model: Model, tree: Forest, memory: int, zero: Real) -> Tables:
    size, links = len(tree.battery_bus), count_links(tree)
    probe, memory = lay_out(Probe, model, memory, len(tree.parent), zero)
    pull, memory = lay_out(Numbers, model, memory, links, zero)
    factors, memory = lay_out(Numbers, model, memory, links * size, zero)
    work, memory = lay_out(Numbers, model, memory, size * size, zero)
    for first in tree.spine:
        for i in range(first, first + tree.periods):
            probe.rhs[i] = nothing(zero)
    return Tables(probe, pull.at, factors.at, work.at)


def factorise(model: Model, tree: Forest, system: System) -> None:
    for k in range(count_links(tree)):
        system.own.pull[k] = schur.pull(system.links.data[k], _responses(tree, system, k))
    for battery in range(len(tree.battery_bus)):
        _find_column(model, tree, system, battery)
    for period in range(tree.periods):
        _eliminate_period(tree, system, period)


def solve(model: Model, tree: Forest, system: System) -> None:
    own, links, periods = system.own, system.links, tree.periods
    for first in tree.spine:
        for i in range(first, first + periods):
            _probe_back(model, tree, system, i, system.buses.step[i])
    for k in range(count_links(tree)):
        c, d, s = battery_offers(tree, k)
        drift = Battery(_drift(system, c), _drift(system, d), _drift(system, s))
        balance = storage.balance(links.data[k], drift, _drift(system, s - 1))
        price = own.probe.node[tree.battery_bus[k // periods] + k % periods].p
        links.step[k] = links.step[k] + (balance + own.pull[k] * price)

    _solve_along_time(tree, system)
    price_links(tree, system, links.step)

    for k in range(count_links(tree)):
        i = tree.battery_bus[k // periods] + k % periods
        _add_demand(own.probe, i, own.pull[k] * links.step[k])
    for place in range(len(tree.spine) - 1, -1, -1):
        for i in range(tree.spine[place], tree.spine[place] + periods):
            _probe_forward(model, tree, system, i)
            node, branch, rating = system.buses.step[i]
            system.buses.step[i] = Step(plus(node, _take(own.probe, i).node), branch, rating)


def _find_column(model: Model, tree: Forest, system: System, battery: int) -> None:
    """One battery's column of `G` in every period, up to the diagonal, and its mirror image."""
    own, periods, size = system.own, tree.periods, len(tree.battery_bus)
    first = tree.battery_bus[battery]
    for t in range(periods):
        _add_demand(own.probe, first + t, own.pull[battery * periods + t])
    while first >= tree.roots:
        for i in range(first, first + periods):
            _probe_forward(model, tree, system, i)
        first = tree.parent[first]
    for first in tree.spine:
        for i in range(first, first + periods):
            _probe_back(model, tree, system, i, _take(own.probe, i))
    for other in range(battery + 1):
        for t in range(periods):
            k, at = other * periods + t, t * size * size
            entry = -own.pull[k] * own.probe.node[tree.battery_bus[other] + t].p
            if other == battery:
                entry = entry + schur.own(system.links.data[k], _responses(tree, system, k))
            own.factors[at + battery * size + other] = entry
            own.factors[at + other * size + battery] = entry


def _eliminate_period(tree: Forest, system: System, t: int) -> None:
    """Factorise this period's `H + D`, and add what it carries to the next period's `G`."""
    factors, work, size = system.own.factors, system.own.work, len(tree.battery_bus)
    at, after = t * size * size, (t + 1) * size * size
    for entry in range(size * size):
        work[entry] = factors[at + entry]
    for a in range(size):
        factors[at + a * size + a] = work[a * size + a] + _storing(tree, system, a, t)
    dense.factorise(factors, at, size)
    if t + 1 == tree.periods:
        return
    for a in range(size):
        dense.solve(factors, at, size, work, a * size)
    for a in range(size):
        for b in range(size):
            first, second = _storing(tree, system, a, t), _storing(tree, system, b, t)
            carried = schur.carried(first, second, work[b * size + a], work[a * size + b])
            kept = _retention(tree, system, a, t + 1) * _retention(tree, system, b, t + 1)
            factors[after + a * size + b] = factors[after + a * size + b] + kept * carried


def _solve_along_time(tree: Forest, system: System) -> None:
    factors, work, step = system.own.factors, system.own.work, system.links.step
    periods, size = tree.periods, len(tree.battery_bus)
    for t in range(periods - 1):
        for a in range(size):
            work[a] = step[a * periods + t]
        dense.solve(factors, t * size * size, size, work, 0)
        for a in range(size):
            tie = _storing(tree, system, a, t) * _retention(tree, system, a, t + 1)
            step[a * periods + t + 1] = step[a * periods + t + 1] + tie * work[a]
    for t in range(periods - 1, -1, -1):
        for a in range(size):
            work[a] = step[a * periods + t]
            if t + 1 < periods:
                tie = _storing(tree, system, a, t) * _retention(tree, system, a, t + 1)
                work[a] = work[a] + tie * step[a * periods + t + 1]
        dense.solve(factors, t * size * size, size, work, 0)
        for a in range(size):
            step[a * periods + t] = work[a]


def _probe_forward(model: Model, tree: Forest, system: System, i: int) -> None:
    if i >= tree.roots:
        probe = system.own.probe
        kept, upward = substitute_forward(model, system.buses, i, _take(probe, i))
        probe.rhs[i], probe.rhs[tree.parent[i]] = kept.node, plus(probe.rhs[tree.parent[i]], upward)


def _probe_back(model: Model, tree: Forest, system: System, i: int, kept: Step) -> None:
    node = system.own.probe.node
    node[i] = substitute_back(model, tree, system.buses, i, kept, node[tree.parent[i]]).node


def _take(probe: Probe, i: int) -> Step:
    rhs = probe.rhs[i]
    probe.rhs[i] = nothing(rhs.p)
    return Step(rhs, nothing(rhs.p), zeros_like(rhs.p))


def _add_demand(probe: Probe, i: int, demand: Real) -> None:
    p, q, v = probe.rhs[i]
    probe.rhs[i] = Triple(p + demand, q, v)


def _responses(tree: Forest, system: System, k: int) -> Battery:
    (c, d, s), response = battery_offers(tree, k), system.offers.response
    return Battery(response[c], response[d], response[s])


def _drift(system: System, j: int) -> Real:
    """The step of an offer at a constant price."""
    return system.offers.response[j] * system.offers.rhs[j]


def _storing(tree: Forest, system: System, battery: int, t: int) -> Real:
    return system.offers.response[battery_offers(tree, battery * tree.periods + t)[2]]


def _retention(tree: Forest, system: System, battery: int, t: int) -> Real:
    return system.links.data[battery * tree.periods + t].retention
