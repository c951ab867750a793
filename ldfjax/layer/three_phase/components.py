"""The parts of three-phase prices.

At a fixed dispatch the network's multipliers are linear in those of the limits. So what the ratings
add, and what the voltage limits add, is one solve each.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ldfjax.errors import InputError
from ldfjax.layer import programs
from ldfjax.layer.three_phase import screening
from ldfjax.layer.three_phase.opf import answers, implicit, starts
from ldfjax.layer.three_phase.opf import problem as problems
from ldfjax.layer.three_phase.opf.implicit import Method, Point, Regime
from ldfjax.layer.three_phase.opf.solution import ThreePhaseSolution
from ldfjax.layer.three_phase.opf.solving import iterate_of
from ldfjax.layer.three_phase.opf.system import system_of
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder
from ldfjax.network.three_phase.wiring import Wiring
from ldfjax.solver.models.three_phase.opf.answer import ABSENT, Ending
from ldfjax.solver.packing import pack
from ldfjax.solver.phasors import Phasor, scaled

_PRICES = {"node": ("node_price_p", "node_price_q"), "load": ("price_p", "price_q")}
_LIMITS = {"congestion": ["flow_limit"], "voltage": ["v_min", "v_max", "low_edge", "high_edge"]}
_FIXED = 1e30  # the curvature of a cost at which no output moves


class _Static(NamedTuple):
    wiring: Wiring
    per: str


def split(
    feeder: ThreePhaseFeeder, solution: ThreePhaseSolution, per: str = "node"
) -> dict[str, Array]:
    """Energy, congestion, voltage and loss, each `[*batch, 2, node or load]`."""
    if per not in _PRICES:
        raise InputError(f'per must be "node" or "load", not {per!r}.')
    iterate = iterate_of("The solution", solution, feeder)
    static: Any = _Static(feeder.wiring, per)
    prices = Phasor(*(getattr(solution, name) for name in _PRICES[per]))
    return programs.call(_three_phase_split, static, feeder.numbers(), iterate, prices)


def _three_phase_split(
    numbers: dict[str, Array], iterate: Array, prices: Phasor, options: _Static
) -> dict[str, Array]:
    system = system_of(options.wiring)
    given = screening.screen(options.wiring, numbers, batch=iterate.shape[:-1])
    feeder, iterate = given.feeder, given.flat(iterate.astype(float))
    iterate = jnp.broadcast_to(iterate, (given.scenarios, iterate.shape[1]))
    ok = jnp.isfinite(iterate).all(axis=1, keepdims=True)
    z, duals, sides = starts.unflatten(system, jnp.where(ok, iterate, 1.0))
    power, price = jax.lax.stop_gradient(problems.power_and_price(feeder))
    limits = problems.loosened(system, feeder, power, 0.0)
    circuit, _ = screening.circuit_of(system.rows, feeder)
    problem = problems.to_problem(system, feeder, circuit, limits, 0 * power)
    fixed = jnp.where(np.arange(len(feeder.gen_ids)) > 0, _FIXED, 0.0)[None]
    problem = problem._replace(
        bounds=problems.to_bounds(system, limits, sides),
        offers=problem.offers._replace(curvature=Phasor(fixed, fixed)),
    )

    method, none = Method(system, "auto", 1, exact=True), jnp.zeros_like(duals)
    is_dual, zero = np.arange(system.order.size) % 2, none[:, :1]
    unpriced = Point(scaled(z, 1.0 - is_dual), none)
    regime = Regime(none + ABSENT, none, sides, Ending(zero, zero, zero, power, power * price))
    impedance = problems.impedances(system, feeder)
    voltage = answers.voltages(system, impedance, z)
    here = implicit.local_limits(system, problem, z)

    def part(names: list[str]) -> Array:
        rows = np.concatenate([system.limits[name] for name in names])
        own = duals * np.isin(np.arange(duals.shape[1]), rows)
        push = jax.grad(lambda z: -jnp.sum(own * implicit.local_limits(system, problem, z).value))(
            z
        )
        change = implicit.solve_hessian(method, problem, unpriced, regime, Point(push, none))
        at = jax.tree.map(lambda x, y: jnp.where(is_dual, x, y), change.unknowns, z)
        found = answers.prices(system, impedance, voltage, Point(at, own), here, sides)
        return given.whole(pack([found[name] for name in _PRICES[options.per]]))

    whole = pack(prices, axis=-2)
    is_priced = options.wiring.is_watched if options.per == "node" else np.ones(whole.shape[-1])
    parts = {"energy": given.whole(pack(z)[..., system.order.offer[0] + 1, None] * is_priced)}
    parts |= {name: part(names) for name, names in _LIMITS.items()}
    parts["loss"] = whole - sum(parts.values())
    ok = given.whole(ok)[..., None]
    return {name: jnp.where(ok, x, jnp.nan).astype(whole.dtype) for name, x in parts.items()}
