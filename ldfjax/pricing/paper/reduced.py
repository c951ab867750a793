"""The paper's reduced problem and its dual, in the paper's own symbols."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import NDArray

from ldfjax import layer
from ldfjax.errors import InputError
from ldfjax.layer import Solution, Status
from ldfjax.layer.kinds import refuse_other_kind
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder
from ldfjax.network.physics import nominal_demand, signed_square
from ldfjax.pricing.bounds import load_buses
from ldfjax.pricing.marginal import paper_objective
from ldfjax.pricing.multipliers import Multipliers
from ldfjax.pricing.paper.matrices import Matrix, network_matrices


class DualVariables(NamedTuple):
    """The paper's Γ.

    Attributes:
        lam: λ, for each row of M_p, M_q, G and h.
        alpha_lb, alpha_ub, beta_lb, beta_ub: α and β, for the real and reactive generator limits.
        theta, phi, mu: θ, φ and μ, for each branch. (θ, φ) points against the flow.
    """

    lam: Matrix
    alpha_lb: Matrix
    alpha_ub: Matrix
    beta_lb: Matrix
    beta_ub: Matrix
    theta: Matrix
    phi: Matrix
    mu: Matrix


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ReducedProblem:
    """The dispatch problem with only the generators' outputs left, as dense NumPy arrays:

        J(ℓ, f̄) = min  cᵀ p_g
        subject to     M_p p_g + M_q q_g ≤ G ℓ + h
                       p_min ≤ p_g ≤ p_max,  q_min ≤ q_g ≤ q_max
                       ‖(r_iᵀ p_g + s_iᵀ ℓ,  r_iᵀ q_g + t_iᵀ ℓ)‖ ≤ f̄_i

    The rows of the first constraint are the voltage ceilings, the voltage floors, and then the
    substations' p_max, p_min, q_max and q_min. An absent limit leaves inf in h.

    Attributes:
        feeder: the one that was reduced.
        generators: the positions of the generators in p_g: all but the first at each substation.
        loads: the positions of the buses in ℓ: the load buses, and any other that has demand.
        load: ℓ, their real and then their reactive injections, which are minus their demands and
            shunts.
        flow_limit: f̄.
        c: the generators' costs less their substation's.
        M_p, M_q, G, h: the first constraint.
        p_min, p_max, q_min, q_max: the limits of `generators`.
        r, s, t: row i holds r_i, s_i and t_i of the feeder's branch i.
    """

    feeder: Feeder
    generators: NDArray[np.intp]
    loads: NDArray[np.intp]
    load: Matrix
    flow_limit: Matrix
    c: Matrix
    M_p: Matrix
    M_q: Matrix
    G: Matrix
    h: Matrix
    p_min: Matrix
    p_max: Matrix
    q_min: Matrix
    q_max: Matrix
    r: Matrix
    s: Matrix
    t: Matrix

    def optimal_value(self, load: ArrayLike, flow_limit: ArrayLike) -> Float[Array, "*batch"]:
        """Evaluate J(ℓ, f̄) by `ldfjax.solve`, so that it can be batched and differentiated.

        Args:
            load: ℓ, in MW and MVAr.
            flow_limit: f̄, in MVA.

        Returns:
            J, per hour.
        """
        load = jnp.asarray(load, self.feeder.p_demand.dtype)
        if load.shape[-1:] != self.load.shape:
            raise InputError(f"load has shape {load.shape}, but ℓ has {len(self.load)} entries.")
        nothing = jnp.zeros((*load.shape[:-1], len(self.feeder.bus_ids)), load.dtype)
        p, q = (nothing.at[..., self.loads].set(-half) for half in jnp.split(load, 2, axis=-1))
        feeder = self.feeder.replace(
            p_demand=p, q_demand=q, shunt_p=0.0, shunt_q=0.0, flow_limit=flow_limit
        )
        return paper_objective(feeder, layer.solve(feeder))

    def dual_variables(self, solution: Solution) -> DualVariables:
        """Recover the optimal Γ from prices.

        Args:
            solution: of this feeder, in the linear model.

        Returns:
            Γ.
        """
        feeder, tree = self.feeder, self.feeder.tree
        refuse_other_kind("dual_variables", feeder, solution)
        if np.shape(solution.price_p) != (len(feeder.bus_ids),):
            raise InputError("The dual variables need the solution of this one scenario.")
        if has_losses(solution.model):
            raise InputError('The reduced problem is the linear model. Solve with model="linear".')
        if not solution.ok:
            raise InputError(f"This scenario has no prices. {Status(int(solution.status)).advice}")
        price_p, price_q = np.asarray(solution.price_p), np.asarray(solution.price_q)
        multipliers = Multipliers.from_prices(feeder, price_p, price_q, solution.voltage_price)
        voltage = np.asarray(multipliers.voltage)[tree.parent >= 0]
        theta, phi = -np.asarray(multipliers.line)

        root_p, root_q = (
            price_p[tree.roots] - _at_substations(feeder, "gen_cost"),
            price_q[tree.roots],
        )
        sites = tree.gen_bus[self.generators]
        margin_p = price_p[sites] - np.asarray(feeder.gen_cost)[self.generators]
        margin_q = price_q[sites]
        pressure = np.concatenate([-voltage, voltage, root_p, -root_p, root_q, -root_q])
        return DualVariables(
            lam=_multiplier(pressure, self.h),
            alpha_lb=_multiplier(-margin_p, self.p_min),
            alpha_ub=_multiplier(margin_p, self.p_max),
            beta_lb=_multiplier(-margin_q, self.q_min),
            beta_ub=_multiplier(margin_q, self.q_max),
            theta=theta,
            phi=phi,
            mu=_multiplier(np.asarray(solution.flow_price), self.flow_limit),
        )

    def dual_value(self, duals: DualVariables) -> float:
        """The dual objective D(Γ, ℓ, f̄). It equals J at the optimal Γ.

        Args:
            duals: Γ.

        Returns:
            D, per hour.
        """
        charges = [
            (-duals.lam, self.h),
            (duals.alpha_lb, self.p_min),
            (-duals.alpha_ub, self.p_max),
            (duals.beta_lb, self.q_min),
            (-duals.beta_ub, self.q_max),
            (self.c_load(duals), self.load),
            (self.c_flow(duals), self.flow_limit),
        ]
        # An absent limit has no price, and 0 times inf must count as 0.
        return float(sum(price @ np.where(price == 0, 0, limit) for price, limit in charges))

    def c_load(self, duals: DualVariables) -> Matrix:
        """The closed form of ∇_ℓ J: −λᵀG − Σ (θ_i s_i + φ_i t_i).

        Args:
            duals: Γ.

        Returns:
            C_load, per MWh and MVArh.
        """
        return -duals.lam @ self.G - duals.theta @ self.s - duals.phi @ self.t

    def c_flow(self, duals: DualVariables) -> Matrix:
        """The closed form of ∇_f̄ J: −μ.

        Args:
            duals: Γ.

        Returns:
            C_flow, per MVAh.
        """
        return -duals.mu

    def __repr__(self) -> str:
        return f"ReducedProblem({len(self.generators)} generators, {len(self.loads)} loads)"


def reduced_problem(feeder: Feeder) -> ReducedProblem:
    """Eliminate flows, voltages and substations from the linear model.

    Args:
        feeder: one scenario, with linear costs of real power, fixed substations, and no `s_max`,
            `q_per_p`, shedding or soft limits.

    Returns:
        The problem, in memory quadratic in the number of buses.
    """
    if feeder.has_soft_limits:
        raise InputError("The paper's reduced problem has no soft limits. Use marginal_costs.")
    if feeder.is_shedding.any() or np.any(np.asarray(feeder.q_per_p)):
        raise InputError(
            "The paper's reduced problem has neither load shedding nor reactive output that is "
            "tied to real output by q_per_p. Use marginal_costs, which takes both."
        )
    for name in ("gen_cost_quadratic", "reactive_cost", "reactive_cost_quadratic"):
        if np.any(np.asarray(getattr(feeder, name))):
            raise InputError(
                f"The paper's reduced problem prices real power linearly and nothing else, but "
                f"this feeder has a {name}. Set it to 0, or use marginal_costs, which takes any."
            )
    if feeder.free_voltage or np.isfinite(feeder.s_max).any():
        raise InputError(
            "The paper's reduced problem has neither inverter limits nor a free voltage. Use "
            "feeder.replace(s_max=inf).with_free_voltage(False), or marginal_costs."
        )
    tree, network = feeder.tree, network_matrices(feeder)
    numbers = {name: np.asarray(values, float) for name, values in feeder.numbers().items()}
    generators = np.setdiff1d(np.arange(len(tree.gen_bus)), tree.balancing_generators)
    sites = tree.gen_bus[generators]
    demand = np.array(nominal_demand(feeder), float)
    loads = np.union1d(load_buses(feeder), np.flatnonzero(demand.any(axis=0)))

    def by_bus(matrix: Matrix) -> Matrix:
        """Add a column of zeros for each substation."""
        full = np.zeros((len(matrix), len(tree.parent)))
        full[:, network.buses] = matrix
        return full

    # Every row is linear in the injections at all buses, whose columns then split in two.
    F, R, X = by_bus(network.F), by_bus(network.R), by_bus(network.X)
    supply = -1.0 * (tree.root == tree.roots[:, None])
    by_p = np.vstack([R, -R, supply, -supply, 0 * supply, 0 * supply])
    by_q = np.vstack([X, -X, 0 * supply, 0 * supply, supply, -supply])
    v_min, v_max = numbers["v_min"][network.buses], numbers["v_max"][network.buses]
    room = [
        v_max**2 - network.v0,
        network.v0 - signed_square(v_min),
        _at_substations(feeder, "p_max"),
        -_at_substations(feeder, "p_min"),
        _at_substations(feeder, "q_max"),
        -_at_substations(feeder, "q_min"),
    ]
    c_s = _at_substations(feeder, "gen_cost")[tree.substation]
    nothing = np.zeros_like(F[:, loads])
    return ReducedProblem(
        feeder=feeder,
        generators=generators,
        loads=loads,
        load=-demand[:, loads].ravel(),
        flow_limit=numbers["flow_limit"],
        c=numbers["gen_cost"][generators] - c_s[sites],
        M_p=by_p[:, sites],
        M_q=by_q[:, sites],
        G=-np.hstack([by_p[:, loads], by_q[:, loads]]),
        h=np.concatenate(room),
        **{name: numbers[name][generators] for name in ("p_min", "p_max", "q_min", "q_max")},
        r=F[:, sites],
        s=np.hstack([F[:, loads], nothing]),
        t=np.hstack([nothing, F[:, loads]]),
    )


def _at_substations(feeder: Feeder, name: str) -> Matrix:
    """A field of each substation's generator, or 0 where it has none."""
    first = feeder.tree.balancing_generators
    return np.where(first >= 0, np.asarray(getattr(feeder, name), float)[first], 0)


def _multiplier(pressure: Matrix, limit: Matrix) -> Matrix:
    return np.where(np.isfinite(limit), np.maximum(pressure, 0), 0)
