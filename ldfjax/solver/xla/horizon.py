"""The `KktSolver` for periods that batteries join: the Schur complement of `kkt.schur`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.models import Model
from ldfjax.solver.triples import nothing
from ldfjax.solver.xla import independent
from ldfjax.solver.xla.assembly import System, Vector, of_batteries, storage_balance, storage_prices
from ldfjax.solver.xla.sweeps import Sweeps


class Factors(NamedTuple):
    trees: independent.Factors
    pivots: Any  # the LU factors of H + D, each [period, scenario, battery, battery]
    ties: Array  # D κ, [period, scenario, battery]


def factorise(model: Model, sweeps: Sweeps, system: System) -> tuple[Factors, Array]:
    topology, (factors, inertia) = sweeps.topology, independent.factorise(model, sweeps, system)
    response, size = of_batteries(topology, system.response), len(topology.battery_bus)
    pull, zero = (
        _by_period(sweeps, schur.pull(system.balances, response)),
        0 * system.voltage_curvature,
    )

    def prices_after_demand_at(buses: Array) -> Array:
        rhs = Step(nothing(zero)._replace(p=zero.at[buses].set(1.0)), nothing(zero), zero)
        rest = jnp.zeros_like(system.response), jnp.zeros_like(response.stored)
        step = independent.solve(model, sweeps, system, factors, Vector(rhs, *rest))
        return _by_period(sweeps, step.buses.node.p[topology.battery_bus.ravel()])

    def eliminate(carried: Array, period: Any) -> Any:
        own, storing, retention = period
        h = own + carried
        matrix = h + storing[..., None] * jnp.eye(size)
        pivot, negative = lu_factor(matrix), 0.0 if model.IS_CONVEX else _count_negative(matrix)
        x = lu_solve(pivot, h)
        carried = schur.carried(storing[..., None], storing[..., None, :], x, x.mT)
        return retention[..., None] * retention[..., None, :] * carried, (pivot, negative)

    prices = jax.vmap(prices_after_demand_at, out_axes=-1)(topology.battery_bus)
    own = _by_period(sweeps, schur.own(system.balances, response))[..., None] * jnp.eye(size)
    g = own - pull[..., None] * prices * pull[..., None, :]
    storing = _by_period(sweeps, response.stored)
    retention = jnp.roll(_by_period(sweeps, system.balances.retention), -1, axis=0)
    _, (pivots, negative) = jax.lax.scan(eliminate, jnp.zeros_like(g[0]), (g, storing, retention))
    return Factors(factors, pivots, storing * retention), inertia - negative.sum(axis=0)


def solve(model: Model, sweeps: Sweeps, system: System, factors: Factors, rhs: Vector) -> Vector:
    def forward(carried: Array, period: Any) -> tuple[Array, Array]:
        pivot, tie, missed = period
        return tie * lu_solve(pivot, (missed + carried)[..., None])[..., 0], missed + carried

    def back(after: Array, period: Any) -> tuple[Array, Array]:
        pivot, tie, kept = period
        price = lu_solve(pivot, (kept + tie * after)[..., None])[..., 0]
        return price, price

    topology, periods = sweeps.topology, (factors.pivots, factors.ties)
    apart = independent.solve(model, sweeps, system, factors.trees, rhs)
    missed = _by_period(
        sweeps, rhs.balances + storage_balance(topology, system.balances, apart.offers)
    )
    _, kept = jax.lax.scan(forward, jnp.zeros_like(missed[0]), (*periods, missed))
    _, price = jax.lax.scan(back, jnp.zeros_like(missed[0]), (*periods, kept), reverse=True)
    price = jnp.moveaxis(price, 2, 0).reshape(rhs.balances.shape)
    rhs = rhs._replace(offers=rhs.offers + storage_prices(topology, system.balances, price))
    return independent.solve(model, sweeps, system, factors.trees, rhs)._replace(balances=price)


def _count_negative(matrix: Array) -> Array:
    """Of its eigenvalues. Scaling keeps their signs, and the small ones' digits."""
    scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)))
    scaled = jnp.nan_to_num(scale[..., None] * matrix * scale[..., None, :])
    return jnp.sum(jnp.linalg.eigvalsh(scaled) < 0, axis=-1, dtype=matrix.dtype)


def _by_period(sweeps: Sweeps, per_balance: Array) -> Array:
    """From `[balance, scenario]` to `[period, scenario, battery]`."""
    return jnp.moveaxis(
        per_balance.reshape(*sweeps.topology.battery_bus.shape, per_balance.shape[1]), 0, 2
    )
