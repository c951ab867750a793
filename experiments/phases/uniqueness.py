"""How far the prices at IPOPT's optimum could move, and still meet the optimality conditions."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

_STATIONARY = 1e-8  # of the dearest offer
_NEAR = 1e-3  # the slack beyond which a limit's multiplier is left as it is


def leeway(found: Any, gap: float) -> dict[str, Any]:
    """For each price, in its own units.

    The limits' multipliers may change in any way that keeps the dispatch stationary, while each
    times its slack stays under `gap`, in IPOPT's units. The equations' multipliers follow.
    """
    program, given, result = found.program, found.given, found.result
    jacobian = program.jacobians(result["x"], given["p"])[0].sparse()
    slopes = sp.vstack([jacobian, sp.eye_array(len(result["x"]))], "csr")
    value = np.r_[result["g"], result["x"]]
    slack = np.minimum(
        value - np.r_[given["lbg"], given["lbx"]], np.r_[given["ubg"], given["ubx"]] - value
    )
    equations, settled = program.equations, program.settled
    near = np.setdiff1d(np.flatnonzero(slack < _NEAR), equations)
    chosen = np.setdiff1d(np.arange(len(result["x"])), settled)

    balance = sp.linalg.splu(slopes[equations][:, settled].T.tocsc())
    moves = np.zeros((len(value), len(near)))
    moves[near, np.arange(len(near))] = 1.0
    moves[equations] = -balance.solve(slopes[near][:, settled].T.toarray())
    unrest = slopes[:, chosen].T @ moves
    size = np.maximum(abs(np.r_[result["lam_g"], result["lam_x"]][near]).max(initial=0.0), 1.0)
    limits = np.r_[unrest / _STATIONARY, np.diag(slack[near].clip(0) / gap + 1 / size)]
    triangle = qr(limits, mode="r")[0][: len(near)]
    allowed = solve_triangular(triangle, moves[: len(result["g"])].T, trans="T").T
    return {k: np.linalg.norm(x @ allowed, axis=1) for k, x in program.prices(found).items()}
