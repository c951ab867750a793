"""The `KktSolver` for periods that batteries join, in the order that `targets.orders` chose.

One kernel holds both orders, since a kernel takes far longer to compile than a branch to run.
"""

from typing import NamedTuple

from ldfjax.solver import storage
from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel import by_battery, by_period
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import System, battery_offers, count_balances, price_storage
from ldfjax.solver.models import Model
from ldfjax.solver.storage import Battery


class Tables(NamedTuple):
    """Only one order runs, so they share their memory."""

    by_period: by_period.Tables
    by_battery: by_battery.Tables


def numbers(forest: Forest) -> int:
    return max(
        by_period.numbers(forest) if len(forest.spine) else 0,
        by_battery.numbers(forest) if len(forest.trunk) else 0,
    )


def place(model: Model, forest: Forest, memory: int, zero: Real) -> Tables:
    return Tables(
        by_period.place(model, forest, memory, zero), by_battery.place(model, forest, memory, zero)
    )


def factorise(model: Model, forest: Forest, system: System) -> Real:
    if len(forest.trunk) > 0:
        return by_battery.factorise(model, forest, system, system.own.by_battery)
    return by_period.factorise(model, forest, system, system.own.by_period)


def solve(model: Model, forest: Forest, system: System) -> None:
    balances = system.balances
    for k in range(count_balances(forest)):
        c, d, s = battery_offers(forest, k)
        drift = Battery(_drift(system, c), _drift(system, d), _drift(system, s))
        balance = storage.balance(balances.data[k], drift, _drift(system, s - 1))
        balances.step[k] = balances.step[k] + balance
    if len(forest.trunk) > 0:
        by_battery.solve(model, forest, system, system.own.by_battery)
    else:
        by_period.solve(model, forest, system, system.own.by_period)
    price_storage(forest, system, balances.step)


def _drift(system: System, j: int) -> Real:
    """The step of an offer at a constant price."""
    return system.offers.response[j] * system.offers.rhs[j]
