"""IPOPT's prices at one given dispatch, where its own optimum would not say what they are.

Along a flat valley, dispatches of one cost have different prices. Where two limits are nearly
parallel, a price follows digits on which the two solvers' admittances differ. So IPOPT gets a
problem that differs from the true one by less than either can tell, and whose optimum is this
dispatch, if that was optimal.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments.phases.ipopt import NEARBY, Peer, Program
from experiments.phases.replay import dearest_offer

_SPRING = 0.1  # dearest offers for each pu of power
_PULL = 1e-6  # of the dearest offer: the most that a spring may add to an offer
_MET = 5e-8  # in a limit's square, in pu: the most that it may move
_NEWTON_STEPS = 2


def held_at(peer: Peer, scenario: Any, point: Any) -> SimpleNamespace:
    """With a spring on each generator's output. It is `ok` only if they all stay slack."""
    n, offer, wanted = scenario, dearest_offer(scenario), _outputs(scenario, point)
    stiffness = _SPRING * offer / peer.network.base * (np.arange(len(n.gen_cost)) > 0)
    costs = {"fixed_cost": n.fixed_cost + np.sum(stiffness / 2 * wanted**2)}
    for name, output in zip(("gen_cost", "reactive_cost"), wanted, strict=True):
        costs[name] = vars(n)[name] - stiffness * output
        costs[f"{name}_quadratic"] = vars(n)[f"{name}_quadratic"] + stiffness / 2
    sprung = SimpleNamespace(**vars(n) | costs)

    program, given = peer.posed(sprung, point)
    found = program.solve(sprung, _with_limits_met(program, given), NEARBY)
    found.ok &= np.max(stiffness * abs(_outputs(n, found) - wanted)) <= _PULL * offer
    return found


def _outputs(n: Any, point: Any) -> Any:
    """Each generator's real output, and the reactive output that is not tied to it."""
    return np.stack([point.p_gen, point.q_gen - n.q_per_p * point.p_gen])


def _with_limits_met(program: Program, given: dict[str, Any]) -> dict[str, Any]:
    """Move the limits that the start's power flow all but meets, so that it does meet them."""
    x, equations, settled = given["x0"].copy(), program.equations, program.settled
    for _ in range(_NEWTON_STEPS):
        slopes, _, g = program.jacobians(x, given["p"])
        square = slopes.sparse()[equations][:, settled]
        x[settled] -= sp.linalg.spsolve(square, g.full().ravel()[equations])
    g = program.jacobians(x, given["p"])[2].full().ravel()
    g[equations] = 0.0
    values = {"lbg": g, "ubg": g, "lbx": x, "ubx": x}
    return given | {k: np.where(abs(v - given[k]) < _MET, v, given[k]) for k, v in values.items()}
