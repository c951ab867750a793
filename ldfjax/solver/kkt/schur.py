"""The Schur complement in the energy prices, which is block tridiagonal in time.

With `Z` the response of the prices at the batteries' buses to demand there, `D` the response of the
stored energy to its price and `κ` the retention, the step `dλ` solves

    G dλ + D (dλ − κ dλ after) − κ (D (dλ − κ dλ after)) before = rhs,    G = own − pull·Z·pull

Elimination along time keeps `H`, the response of all earlier periods, and pivots on `H + D`:

    H after = G after + κ D (H + D)⁻¹ H κ

A Cholesky factorisation would find the last term as `D − D (H + D)⁻¹ D`, which cancels to noise
wherever a battery is neither full nor empty.
"""

from ldfjax.solver.arithmetic import Real, where
from ldfjax.solver.problem import StorageBalance
from ldfjax.solver.storage import Battery

# `G` is a difference of huge numbers where a battery is marginal. This outweighs their rounding.
REGULARISATION = 4e-15
_SUMMED_FREELY = 16  # batteries


def fleet_regularisation(batteries: int) -> float:
    """Where their responses are summed before they cancel, each adds its own rounding."""
    return REGULARISATION * (1.0 + batteries / _SUMMED_FREELY)


def pull(terms: StorageBalance, response: Battery) -> Real:
    """The demand at a battery's bus per unit of its energy price, at constant bus prices."""
    return response.charge * terms.charging + response.discharge * terms.discharging


def own(terms: StorageBalance, response: Battery, share: float = REGULARISATION) -> Real:
    """The energy that it then gains."""
    charge, discharge = terms.charging * terms.charging, terms.discharging * terms.discharging
    return (response.charge * charge + response.discharge * discharge) * (1.0 + share)


def regularisation(terms: StorageBalance, response: Battery, share: float = REGULARISATION) -> Real:
    """The part of `own` that is not in the KKT matrix, and is far more than a bound's slack."""
    return own(terms, response, share) * share


def carried(first: Real, second: Real, by_first: Real, by_second: Real) -> Real:
    """An entry of the symmetric `D (H + D)⁻¹ H`, from whichever row has the smaller error.

    `first` and `second` are the two batteries' `D`, and the others their rows of `(H + D)⁻¹ H`.
    """
    return where(first < second, first * by_first, second * by_second)
