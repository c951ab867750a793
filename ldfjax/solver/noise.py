"""Jumps that the limits' loosening hides from the filter in `ipm.sensitivity`.

A flow that is held at exactly its rating can still turn along it, by the root of the loosening, and
can lose as much as the loosening gives. The price's jump then looks like a slope that is steep but
real. A real angle may be just as slight, so a derivative leaves such parts out only where they are
what makes it steep.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.ipm import settings
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.models import Model
from ldfjax.solver.problem import Bus, BusUnknowns, Topology
from ldfjax.solver.sums import gather
from ldfjax.solver.triples import Triple

_FELT = 1e-7  # the least change of a flow, as a share of it, that can hide a jump
_GENTLER = 0.1  # of the steepest slope, what may remain for the noise to have been its cause


class _Turn(NamedTuple):
    is_due: Array
    is_first: Array
    goal: Array  # for each scenario, the slope under which a second answer replaces the first
    kept: Array


def gentler(solve: Callable[[Triple], Array], rhs: Array, flows: Triple, clean: Triple) -> Array:
    """Solve at `flows`, and again at `clean` if a scenario is steep. Rows are scenarios.

    It is a loop of one or two turns, so that a program holds the solver once.
    """
    change = abs(flows.p - clean.p) + abs(flows.q - clean.q)
    is_noisy = (change > _FELT * (abs(flows.p) + abs(flows.q))).any(axis=1, keepdims=True)

    def steepest(slopes: Array) -> Array:
        return abs(slopes).max(axis=1, keepdims=True)

    def turn(state: _Turn) -> _Turn:
        _, is_first, goal, kept = state
        found = solve(jax.tree.map(lambda x, y: jnp.where(is_first, x, y), flows, clean))
        slope = steepest(found)
        is_suspect = is_first & is_noisy & (slope > steep)
        kept = jnp.where(is_first | (slope < goal), found, kept)
        no = jnp.zeros_like(is_first)
        return _Turn(is_suspect.any(), no, jnp.where(is_suspect, _GENTLER * slope, 0.0), kept)

    steep = settings.STEEP * steepest(rhs)
    yes = jnp.ones_like(rhs, bool, shape=())  # under `shard_map` it varies as `rhs` does
    return jax.lax.while_loop(lambda state: state.is_due, turn, _Turn(yes, yes, steep, rhs)).kept


def without_noise(
    model: Model, topology: Topology, bus: Bus, at: BusUnknowns, point: PathPoint
) -> Triple:
    """The flows, with zero for a part that may be only the loosening's, and without such losses."""
    p, q, nu = at.branch
    square, slack = p * p + q * q, point.barrier / at.rating_dual
    size = jnp.sqrt(square)
    noise = settings.TANGENT * size * (size + 0.3)  # a small rating is loosened by more of its size
    noise += jnp.where(slack < settings.MOST_TANGENT * size, 4 * slack * size, 0.0)
    # Where no point is strictly feasible, the multiplier is as large as the angle is small.
    angle = jnp.where(at.rating_dual > settings.VAST_DUAL, 2 / at.rating_dual, 0.0)
    noise += angle * angle * square
    noise = point.is_exact * jnp.minimum(noise, settings.MOST_TANGENT * square)
    if not model.HAS_LOSSES:  # only a rating then feels the angle, and a loose one cannot jump
        noise = jnp.where(slack > settings.STEEP * at.rating_dual, 0.0, noise)
    p, q = (jnp.where(part * part < noise, 0.0, part) for part in (p, q))
    if model.HAS_LOSSES:
        above = gather(at.node, topology.parent)
        flow, lost = model.flow_and_losses(bus.parameters, at.branch, above)
        is_slight = abs(lost[0]) + abs(lost[1]) < point.is_exact * settings.SLIGHT_LOSSES
        is_slight &= (square < settings.MOST_TANGENT * bus.limit**2) & (size < 0.01)
        p, q = (
            jnp.where(is_slight, x - y, z)
            for x, y, z in zip(at.branch[:2], flow, (p, q), strict=True)
        )
    return Triple(p, q, nu)
