"""The equation that joins a battery's periods, and what its multiplier adds to three prices.

    stored − retention·(stored before) + charging·charge + discharging·discharge = initial

Each of the three variables is an offer. The first two supply the battery's bus, so `charge` is
negative. The multiplier λ is the value of one more unit in store.
"""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.problem import Link


class Battery(NamedTuple):
    """A number for each of a battery's offers in one period."""

    charge: Real
    discharge: Real
    stored: Real


def balance(link: Link, now: Battery, stored_before: Real) -> Real:
    """The left side of the equation."""
    traded = link.charging * now.charge + link.discharging * now.discharge
    return (now.stored - link.retention * stored_before) + traded


def prices(link: Link, energy_price: Real, following: Link, following_price: Real) -> Battery:
    """What each offer earns per unit of output, besides the price at its bus."""
    return Battery(
        -link.charging * energy_price,
        -link.discharging * energy_price,
        following.retention * following_price - energy_price,
    )
