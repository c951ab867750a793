"""The KKT solver for periods that batteries join: the Schur complement of `kkt.schur`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array

from ldfjax.solver.kkt import schur
from ldfjax.solver.kkt.blocks import Step
from ldfjax.solver.placeholders import Model
from ldfjax.solver.triples import nothing
from ldfjax.solver.xla import tree as trees
from ldfjax.solver.xla.sweeps import Sweeps
from ldfjax.solver.xla.system import System, Vector, link_balance, link_prices, of_batteries


class Factors(NamedTuple):
    trees: trees.Factors
    pivots: Any  # the LU factors of H + D, each [period, scenario, battery, battery]
    ties: Array  # D κ, [period, scenario, battery]


def factorise(model: Model, sweeps: Sweeps, system: System) -> Factors:
    tree, factors = sweeps.tree, trees.factorise(model, sweeps, system)
    response, size = of_batteries(tree, system.response), len(tree.battery_bus)
    pull, zero = (
        _by_period(sweeps, schur.pull(system.links, response)),
        0 * system.voltage_curvature,
    )

    def prices_after_demand_at(buses: Array) -> Array:
        rhs = Step(nothing(zero)._replace(p=zero.at[buses].set(1.0)), nothing(zero), zero)
        rest = jnp.zeros_like(system.response), jnp.zeros_like(response.stored)
        step = trees.solve(model, sweeps, system, factors, Vector(rhs, *rest))
        return _by_period(sweeps, step.buses.node.p[tree.battery_bus.ravel()])

    def eliminate(carried: Array, period: Any) -> Any:
        own, storing, retention = period
        h = own + carried
        pivot = lu_factor(h + storing[..., None] * jnp.eye(size))
        x = lu_solve(pivot, h)
        carried = schur.carried(storing[..., None], storing[..., None, :], x, x.mT)
        return retention[..., None] * retention[..., None, :] * carried, pivot

    prices = jax.vmap(prices_after_demand_at, out_axes=-1)(tree.battery_bus)
    own = _by_period(sweeps, schur.own(system.links, response))[..., None] * jnp.eye(size)
    g = own - pull[..., None] * prices * pull[..., None, :]
    storing = _by_period(sweeps, response.stored)
    retention = jnp.roll(_by_period(sweeps, system.links.retention), -1, axis=0)
    _, pivots = jax.lax.scan(eliminate, jnp.zeros_like(g[0]), (g, storing, retention))
    return Factors(factors, pivots, storing * retention)


def solve(model: Model, sweeps: Sweeps, system: System, factors: Factors, rhs: Vector) -> Vector:
    def forward(carried: Array, period: Any) -> tuple[Array, Array]:
        pivot, tie, missed = period
        return tie * lu_solve(pivot, (missed + carried)[..., None])[..., 0], missed + carried

    def back(after: Array, period: Any) -> tuple[Array, Array]:
        pivot, tie, kept = period
        price = lu_solve(pivot, (kept + tie * after)[..., None])[..., 0]
        return price, price

    tree, periods = sweeps.tree, (factors.pivots, factors.ties)
    apart = trees.solve(model, sweeps, system, factors.trees, rhs)
    missed = _by_period(sweeps, rhs.links + link_balance(tree, system.links, apart.offers))
    _, kept = jax.lax.scan(forward, jnp.zeros_like(missed[0]), (*periods, missed))
    _, price = jax.lax.scan(back, jnp.zeros_like(missed[0]), (*periods, kept), reverse=True)
    price = jnp.moveaxis(price, 2, 0).reshape(rhs.links.shape)
    rhs = rhs._replace(offers=rhs.offers + link_prices(tree, system.links, price))
    return trees.solve(model, sweeps, system, factors.trees, rhs)._replace(links=price)


def _by_period(sweeps: Sweeps, per_link: Array) -> Array:
    """From `[link, scenario]` to `[period, scenario, battery]`."""
    return jnp.moveaxis(per_link.reshape(*sweeps.tree.battery_bus.shape, per_link.shape[1]), 0, 2)
