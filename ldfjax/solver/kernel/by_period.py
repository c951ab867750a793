"""A horizon's elimination for few batteries: the trees first, then `kkt.schur` period by period.

A right-hand side at the batteries touches only the spine: their paths to the roots. So a step takes
about `periods · batteries · (spine + batteries²)` operations besides the sweeps.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel import dense, probes
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import (
    System,
    battery_offers,
    battery_responses,
    count_balances,
    substitute_back,
    substitute_forward,
)
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import Step, is_negative
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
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


def numbers(forest: Forest) -> int:
    size = len(forest.battery_bus)
    return (
        len(forest.parent) * numbers_in(Probe) + count_balances(forest) * (1 + size) + size * size
    )


def place(model: Model, forest: Forest, memory: int, zero: Real) -> Tables:
    size, balances = len(forest.battery_bus), count_balances(forest)
    probe, memory = lay_out(Probe, model, memory, len(forest.parent), zero)
    pull, memory = lay_out(Numbers, model, memory, balances, zero)
    factors, memory = lay_out(Numbers, model, memory, balances * size, zero)
    work, memory = lay_out(Numbers, model, memory, size * size, zero)
    for first in forest.spine:
        for i in range(first, first + forest.periods):
            probe.rhs[i] = nothing(zero)
    return Tables(probe, pull.at, factors.at, work.at)


def factorise(model: Model, forest: Forest, system: System, own: Tables) -> Real:
    for k in range(count_balances(forest)):
        own.pull[k] = schur.pull(system.balances.data[k], battery_responses(forest, system, k))
    for battery in range(len(forest.battery_bus)):
        _find_column(model, forest, system, own, battery)
    size, inertia = len(forest.battery_bus), zeros_like(own.pull[0])
    for period in range(forest.periods):
        _eliminate_period(forest, system, own, period)
        for a in range(size):
            inertia = inertia - is_negative(own.factors[(period * size + a) * size + a])
    return inertia


def solve(model: Model, forest: Forest, system: System, own: Tables) -> None:
    balances, periods = system.balances, forest.periods
    for first in forest.spine:
        for i in range(first, first + periods):
            _probe_back(model, forest, system, own.probe, i, system.buses.step[i])
    for k in range(count_balances(forest)):
        price = own.probe.node[forest.battery_bus[k // periods] + k % periods].p
        balances.step[k] = balances.step[k] + own.pull[k] * price

    _solve_along_time(forest, system, own)

    for k in range(count_balances(forest)):
        i = forest.battery_bus[k // periods] + k % periods
        _add_demand(own.probe, i, own.pull[k] * balances.step[k])
    for place in range(len(forest.spine) - 1, -1, -1):
        for i in range(forest.spine[place], forest.spine[place] + periods):
            _probe_forward(model, forest, system, own.probe, i)
            probes.add_at_bus(system, i, _take(own.probe, i).node)


def _find_column(model: Model, forest: Forest, system: System, own: Tables, battery: int) -> None:
    """One battery's column of `G` in every period, up to the diagonal, and its mirror image."""
    periods, size = forest.periods, len(forest.battery_bus)
    first = forest.battery_bus[battery]
    for t in range(periods):
        _add_demand(own.probe, first + t, own.pull[battery * periods + t])
    while first >= forest.roots:
        for i in range(first, first + periods):
            _probe_forward(model, forest, system, own.probe, i)
        first = forest.parent[first]
    for first in forest.spine:
        for i in range(first, first + periods):
            _probe_back(model, forest, system, own.probe, i, _take(own.probe, i))
    for other in range(battery + 1):
        for t in range(periods):
            k, at = other * periods + t, t * size * size
            entry = -own.pull[k] * own.probe.node[forest.battery_bus[other] + t].p
            if other == battery:
                response = battery_responses(forest, system, k)
                entry = entry + schur.own(system.balances.data[k], response, forest.regularisation)
            own.factors[at + battery * size + other] = entry
            own.factors[at + other * size + battery] = entry


def _eliminate_period(forest: Forest, system: System, own: Tables, t: int) -> None:
    """Factorise this period's `H + D`, and add what it carries to the next period's `G`."""
    factors, work, size = own.factors, own.work, len(forest.battery_bus)
    at, after = t * size * size, (t + 1) * size * size
    for entry in range(size * size):
        work[entry] = factors[at + entry]
    for a in range(size):
        factors[at + a * size + a] = work[a * size + a] + _storing(forest, system, a, t)
    dense.factorise(factors, at, size)
    if t + 1 == forest.periods:
        return
    for a in range(size):
        dense.solve(factors, at, size, work, a * size)
    for a in range(size):
        for b in range(size):
            first, second = _storing(forest, system, a, t), _storing(forest, system, b, t)
            carried = schur.carried(first, second, work[b * size + a], work[a * size + b])
            kept = _retention(forest, system, a, t + 1) * _retention(forest, system, b, t + 1)
            factors[after + a * size + b] = factors[after + a * size + b] + kept * carried


def _solve_along_time(forest: Forest, system: System, own: Tables) -> None:
    factors, work, step = own.factors, own.work, system.balances.step
    periods, size = forest.periods, len(forest.battery_bus)
    for t in range(periods - 1):
        for a in range(size):
            work[a] = step[a * periods + t]
        dense.solve(factors, t * size * size, size, work, 0)
        for a in range(size):
            tie = _storing(forest, system, a, t) * _retention(forest, system, a, t + 1)
            step[a * periods + t + 1] = step[a * periods + t + 1] + tie * work[a]
    for t in range(periods - 1, -1, -1):
        for a in range(size):
            work[a] = step[a * periods + t]
            if t + 1 < periods:
                tie = _storing(forest, system, a, t) * _retention(forest, system, a, t + 1)
                work[a] = work[a] + tie * step[a * periods + t + 1]
        dense.solve(factors, t * size * size, size, work, 0)
        for a in range(size):
            step[a * periods + t] = work[a]


def _probe_forward(model: Model, forest: Forest, system: System, probe: Probe, i: int) -> None:
    if i >= forest.roots:
        kept, upward = substitute_forward(model, system.buses, i, _take(probe, i))
        probe.rhs[i], probe.rhs[forest.parent[i]] = (
            kept.node,
            plus(probe.rhs[forest.parent[i]], upward),
        )


def _probe_back(
    model: Model, forest: Forest, system: System, probe: Probe, i: int, kept: Step
) -> None:
    node = probe.node
    node[i] = substitute_back(model, forest, system.buses, i, kept, node[forest.parent[i]]).node


def _take(probe: Probe, i: int) -> Step:
    rhs = probe.rhs[i]
    probe.rhs[i] = nothing(rhs.p)
    return probes.at_bus(rhs)


def _add_demand(probe: Probe, i: int, demand: Real) -> None:
    p, q, v = probe.rhs[i]
    probe.rhs[i] = Triple(p + demand, q, v)


def _storing(forest: Forest, system: System, battery: int, t: int) -> Real:
    return system.offers.response[battery_offers(forest, battery * forest.periods + t)[2]]


def _retention(forest: Forest, system: System, battery: int, t: int) -> Real:
    return system.balances.data[battery * forest.periods + t].retention
