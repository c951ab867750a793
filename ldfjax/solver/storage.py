"""The equation that joins a battery's periods, and what its multiplier adds to three prices.

    stored − retention·(stored before) + charging·charge + discharging·discharge = initial

Each of the three variables is an offer. The first two supply the battery's bus, so `charge` is
negative. The multiplier λ is the value of one more unit in store.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.problem import StorageBalance


class Battery(NamedTuple):
    """A number for each of a battery's offers in one period."""

    charge: Real
    discharge: Real
    stored: Real


def balance(terms: StorageBalance, now: Battery, stored_before: Real) -> Real:
    """The left side of the equation."""
    traded = terms.charging * now.charge + terms.discharging * now.discharge
    return (now.stored - terms.retention * stored_before) + traded


def prices(
    terms: StorageBalance, energy_price: Real, following: StorageBalance, following_price: Real
) -> Battery:
    """What each offer earns per unit of output, besides the price at its bus."""
    return Battery(
        -terms.charging * energy_price,
        -terms.discharging * energy_price,
        following.retention * following_price - energy_price,
    )
