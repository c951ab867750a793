"""The three-phase OPF's derivatives, against central differences of its own answers."""

from typing import Any

import jax
import numpy as np

import ldfjax
from ldfjax import ThreePhaseFeeder

AGREE = 1e-4
# How far each field moves along a direction, as a share of itself
DIRECTIONS = {
    "demand": {"p_demand": 1.0, "q_demand": 1.0},
    "costs": {"gen_cost": 1.0},
    "limits": {"p_max": 1.0, "s_max": 1.0, "flow_limit": 1.0, "v_min": 0.01, "v_max": 0.01},
    "taps": {"tap": 0.01, "v_slack": 0.01},
}
OUTPUTS = "cost", "p_gen", "q_gen", "voltage", "loading", "losses", "price_p", "price_q"
_STEP = 1e-4
_SMOOTH = 3e-5  # how closely the differences of two steps must agree, to be a reference


def errors(batch: ThreePhaseFeeder, seed: int = 0) -> dict[str, Any]:
    """For each kind of direction, the worst error of each scenario along a random one.

    It is a share of the output's largest slope or, if more, of a tenth of its largest value. It is
    NaN where the differences are no reference: a solve failed, or another limit came to bind.
    """
    random, whole = np.random.default_rng(seed), jax.device_get(batch.broadcast().numbers())
    given = {name: whole[name] for reach in DIRECTIONS.values() for name in reach}

    def outputs(numbers: dict[str, Any]) -> dict[str, Any]:
        solution = ldfjax.solve(batch.replace(**numbers))
        return {name: getattr(solution, name).reshape(len(solution.ok), -1) for name in OUTPUTS}

    along = jax.jit(lambda numbers, tangents: jax.jvp(outputs, (numbers,), (tangents,)))
    found = {}
    for kind, reach in DIRECTIONS.items():
        tangents = {
            name: np.nan_to_num(x, posinf=0.0) * reach.get(name, 0.0) * random.normal(size=x.shape)
            for name, x in given.items()
        }
        values, slopes = jax.device_get(along(given, tangents))
        moved = [
            jax.device_get(
                along({k: x + step * tangents[k] for k, x in given.items()}, tangents)[0]
            )
            for step in _STEP * np.array([1, -1, 2, -2])
        ]
        misses, doubts = [], []
        for name in OUTPUTS:
            up, down, far_up, far_down = (x[name] for x in moved)
            near, far = (up - down) / (2 * _STEP), (far_up - far_down) / (4 * _STEP)
            size = np.maximum(abs(near), abs(values[name]) / 10).max(axis=1, keepdims=True)
            misses.append(np.nan_to_num(abs(slopes[name] - near) / size, nan=np.inf).max(axis=1))
            doubts.append((abs(far - near) / size).max(axis=1))
        found[kind] = np.where(np.max(doubts, axis=0) <= _SMOOTH, np.max(misses, axis=0), np.nan)
    return found
