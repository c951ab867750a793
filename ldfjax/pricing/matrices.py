"""The paper's network matrices. They are dense, so nothing else in ldfjax builds them."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import Feeder
from ldfjax.pricing.arrays import substation_of
from ldfjax.pricing.multipliers import voltage_drop, voltage_gain

Matrix = NDArray[np.float64]


class NetworkMatrices(NamedTuple):
    """With p and q the injections at `buses`, in MW and MVAr:

        flows away from the substation = F p and F q
        squared voltages at `buses`    = R p + X q + v0

    Rows of `incidence` and F follow the feeder's branches. R and X are per MW and MVAr, so multiply
    them by `base_mva` for pu. Tap ratios enter R, X and v0.

    Attributes:
        buses: the positions of every bus but the substations.
        incidence: Ã, with a column for every bus: 1 at a branch's end nearer to the substation,
            and −1 at the other.
    """

    buses: NDArray[np.intp]
    incidence: Matrix
    F: Matrix
    R: Matrix
    X: Matrix
    v0: Matrix


def network_matrices(feeder: Feeder) -> NetworkMatrices:
    """Build Ã, F, R and X for one scenario, in memory quadratic in the number of buses."""
    if feeder.batch_shape:
        raise InputError(
            f"The paper's matrices describe one scenario, not a batch of {feeder.batch_shape}. "
            "Choose one with `select`."
        )
    tree = feeder.tree
    buses, branches = np.flatnonzero(tree.parent >= 0), np.arange(len(tree.downstream))
    incidence = np.zeros((len(branches), len(tree.parent)))
    incidence[branches, tree.upstream] = 1
    incidence[branches, tree.downstream] = -1

    # Each column is its parent's with one more line, which spares inverting the incidence matrix.
    flows = np.zeros_like(incidence)
    for bus in tree.order[len(tree.roots) :]:
        flows[:, bus] = flows[:, tree.parent[bus]]
        flows[tree.feeding_branch[bus], bus] = -1
    F = flows[:, buses]

    gain, drop = (np.asarray(array, float) for array in _gain_and_drop(feeder))
    R, X = (gain[buses, None] * F.T * row @ F for row in drop)
    v0 = gain * np.ravel(feeder.v_slack)[substation_of(tree)] ** 2
    return NetworkMatrices(buses, incidence, F, R, X, v0[buses])


@jax.jit
def _gain_and_drop(feeder: Feeder) -> tuple[jax.Array, jax.Array]:
    return voltage_gain(feeder), voltage_drop(feeder)
