"""A horizon's elimination for many batteries: each battery over time first, and then the trunk.

Between a battery and the trunk no other battery joins the periods, so the sweeps have factorised
those branches, and the battery is carried up through them. Its energy prices then have a
tridiagonal matrix, as in `kkt.schur` with one battery. Their elimination joins the periods of the
trunk's bus. So a step takes about `periods² · (batteries + periods · trunk)` operations.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.kernel import probes, trunk
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.strips import set_triple, up_to
from ldfjax.solver.kernel.sweeps import System, battery_responses, count_balances, is_on_trunk
from ldfjax.solver.kernel.tables import Table, lay_out, select
from ldfjax.solver.kernel.widths import spread
from ldfjax.solver.kkt import couplings, schur
from ldfjax.solver.kkt.blocks import is_negative
from ldfjax.solver.kkt.couplings import flipped, scaled
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.triples import Triple, dot, nothing

_FAINT = 1e-80  # a coupling that is dropped, since it could underflow, which is slow


class Buses(NamedTuple):
    pull: Table[Triple]  # the right-hand side per unit of the one battery's energy price


class Balances(NamedTuple):
    pull: Table[Triple]  # the same, where it reaches the trunk
    inverse: Table[Real]  # of the pivot `H + D`; before, `G`
    share: Table[Real]  # of the next period's energy price that this one's follows


class Periods(NamedTuple):
    price: Table[Real]


class Tables(NamedTuple):
    buses: Buses
    balances: Balances
    periods: Periods
    trunk: trunk.Tables


def numbers(forest: Forest) -> int:
    rows = len(forest.parent), count_balances(forest), forest.periods
    sizes = map(numbers_in, (Buses, Balances, Periods))
    return sum(a * b for a, b in zip(rows, sizes, strict=True)) + trunk.numbers(forest)


def place(model: Model, forest: Forest, memory: int, zero: Real) -> Tables:
    buses, memory = lay_out(Buses, model, memory, len(forest.parent), zero)
    balances, memory = lay_out(Balances, model, memory, count_balances(forest), zero)
    periods, memory = lay_out(Periods, model, memory, forest.periods, zero)
    return Tables(buses, balances, periods, trunk.place(model, forest, memory, zero))


def factorise(model: Model, forest: Forest, system: System, own: Tables) -> Real:
    inertia = zeros_like(system.offers.response[0])
    trunk.begin(forest, system, own.trunk)
    for battery in range(len(forest.battery_bus)):
        first = _carry_to_trunk(model, forest, system, own, battery)
        inertia = inertia + _factorise_along_time(forest, system, own, battery)
        _join_periods(forest, own, battery, first)
    return inertia + trunk.factorise(model, forest, system, own.trunk)


def _carry_to_trunk(model: Model, forest: Forest, system: System, own: Tables, battery: int) -> int:
    """Find its `pull` and its `G` with the trunk's prices held, and give the bus it reaches."""
    (pull, g, _), start = own.balances, battery * forest.periods
    for k in range(start, start + forest.periods):
        terms, response = system.balances.data[k], battery_responses(forest, system, k)
        pull[k] = probes.demand(schur.pull(terms, response))
        g[k] = schur.own(terms, response, forest.regularisation)
    first = forest.battery_bus[battery]
    while not is_on_trunk(forest, first):
        for t in range(forest.periods):
            i, k = first + t, start + t
            own.buses.pull[i] = pull[k]
            node, sent = probes.respond(model, forest, system, i, probes.at_bus(pull[k]))
            g[k], pull[k] = g[k] - dot(flipped(pull[k]), node), sent
        first = forest.parent[first]
    return first


def _factorise_along_time(forest: Forest, system: System, own: Tables, battery: int) -> Real:
    (_, inverse, share), end = own.balances, (battery + 1) * forest.periods
    inertia = carried = zeros_like(inverse[0])
    for k in range(battery * forest.periods, end):
        h, storing = inverse[k] + carried, battery_responses(forest, system, k).stored
        retention = system.balances.data[k + 1].retention if k + 1 < end else zeros_like(h)
        inverse[k] = 1.0 / (h + storing)
        share[k] = storing * retention * inverse[k]
        inertia, carried = inertia - is_negative(inverse[k]), retention * share[k] * h
    return inertia


def _join_periods(forest: Forest, own: Tables, battery: int, first: int) -> None:
    """Take `pull · (the tridiagonal matrix)⁻¹ · pull` from the `Y` of the trunk's bus.

    Left of its diagonal, each entry of that inverse is a `share` of the next.
    """
    (pull, inverse, share), start = own.balances, battery * forest.periods
    (strips, y, _, _, earlier), diagonal = own.trunk, own.periods.price
    after = strips.narrow
    for t in range(forest.periods - 1, -1, -1):
        diagonal[t] = after = inverse[start + t] + share[start + t] * share[start + t] * after
    trunk.clear_vector(own.trunk)
    for t in range(forest.periods):
        row, now = trunk.row_of(forest, own.trunk, first + t), flipped(pull[start + t])
        set_triple(strips, earlier, t, now)
        later = spread(scaled(diagonal[t], now), strips.wide)
        for s in up_to(strips, t):
            y[row + s] = couplings.less_outer(y[row + s], later, earlier[s])
            earlier[s] = _unless_faint(scaled(spread(share[start + t], strips.wide), earlier[s]))


def _unless_faint(x: Triple) -> Triple:
    return select(abs(x.p) + abs(x.q) + abs(x.v) > _FAINT, x, nothing(x.p))


def solve(model: Model, forest: Forest, system: System, own: Tables) -> None:
    for battery in range(len(forest.battery_bus)):
        _forward(model, forest, system, own, battery)
    trunk.solve(model, forest, system, own.trunk)
    for battery in range(len(forest.battery_bus)):
        _back(model, forest, system, own, battery)


def _forward(model: Model, forest: Forest, system: System, own: Tables, battery: int) -> None:
    """Send the trunk what the battery would draw if the trunk's prices were held."""
    rhs, price, start = system.balances.step, own.periods.price, battery * forest.periods
    first = forest.battery_bus[battery]
    while not is_on_trunk(forest, first):
        for t in range(forest.periods):
            node = probes.held(model, forest, system, first + t, system.buses.step[first + t])
            rhs[start + t] = rhs[start + t] + dot(flipped(own.buses.pull[first + t]), node)
        first = forest.parent[first]
    for t in range(forest.periods):
        price[t] = rhs[start + t]
    _solve_along_time(forest, own, start)
    for t in range(forest.periods):
        probes.add_at_bus(system, first + t, scaled(price[t], own.balances.pull[start + t]))


def _back(model: Model, forest: Forest, system: System, own: Tables, battery: int) -> None:
    """Find its energy prices, and leave what they draw for the sweep down."""
    step, price, start = system.balances.step, own.periods.price, battery * forest.periods
    first = forest.battery_bus[battery]
    while not is_on_trunk(forest, first):
        first = forest.parent[first]
    for t in range(forest.periods):
        node = system.buses.step[first + t].node
        price[t] = step[start + t] + dot(flipped(own.balances.pull[start + t]), node)
    _solve_along_time(forest, own, start)
    for t in range(forest.periods):
        step[start + t] = price[t]
    first = forest.battery_bus[battery]
    while not is_on_trunk(forest, first):
        for t in range(forest.periods):
            drawn = probes.at_bus(scaled(price[t], own.buses.pull[first + t]))
            kept, _ = probes.forward(model, forest, system, first + t, drawn)
            probes.add_at_bus(system, first + t, kept.node)
        first = forest.parent[first]


def _solve_along_time(forest: Forest, own: Tables, start: int) -> None:
    """Replace the right-hand side in `price` with the energy prices."""
    (_, inverse, share), price = own.balances, own.periods.price
    for t in range(1, forest.periods):
        price[t] = price[t] + share[start + t - 1] * price[t - 1]
    after = zeros_like(price[0])
    for t in range(forest.periods - 1, -1, -1):
        after = inverse[start + t] * price[t] + share[start + t] * after
        price[t] = after
