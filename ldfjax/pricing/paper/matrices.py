"""The paper's network matrices. They are dense, so nothing else in ldfjax builds them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.network import Feeder, physics
from ldfjax.network.batches import on_host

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
        F: `[branch, bus]`, −1 where the branch feeds the bus.
        R, X: `[bus, bus]`, the rise in squared voltage per MW and per MVAr.
        v0: `[bus]`, the squared voltages with no flow, and each substation at `v_slack`.
    """

    buses: NDArray[np.intp]
    incidence: Matrix
    F: Matrix
    R: Matrix
    X: Matrix
    v0: Matrix


def network_matrices(feeder: Feeder) -> NetworkMatrices:
    """Build Ã, F, R and X, in memory quadratic in the number of buses.

    Args:
        feeder: one scenario.

    Returns:
        The matrices of the linear model.
    """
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

    flows = -tree.subtree_sum(np.eye(len(tree.parent))).T[tree.downstream]
    F = flows[:, buses]

    feeder = on_host(feeder, float)
    gain, (_, *drops) = physics.voltage_gain(feeder), physics.voltage_law(feeder)
    R, X = (gain[buses, None] * F.T * (drop / gain[tree.end]) @ F for drop in drops)
    v0 = gain * physics.slack_voltage(feeder)[tree.substation] ** 2
    return NetworkMatrices(buses, incidence, F, R, X, v0[buses])
