"""The three-phase OPF in rectangular currents and voltages, solved by IPOPT through CasADi.

A load's curve has kinks at the edges of its band, and IPOPT circles an optimum that sits on one.
`Peer.solve` then holds each load to one side by a bound, and crosses over while that pays.
"""

import time
from collections import defaultdict
from functools import cache, cached_property
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from experiments.phases.network import Curve, Network
from experiments.phases.opendss import phasors
from experiments.phases.replay import dearest_offer

# AMD is the quickest ordering. With no scaling or refinement, it saves a third of the time.
_AMD: dict[str, Any] = {"mumps_pivot_order": 0}
_ADAPTIVE = {"mu_strategy": "adaptive"}
_FAST = _AMD | {"mumps_permuting_scaling": 0, "mumps_scaling": 0, "min_refinement_steps": 0}
_FAST |= {"fast_step_computation": "yes", "max_iter": 100}
TUNINGS = _FAST, _FAST | _ADAPTIVE, _FAST | _ADAPTIVE | {"mu_oracle": "probing"}
TIGHT = _AMD | {"tol": 1e-10, "compl_inf_tol": 1e-12, "mu_min": 1e-13, "bound_relax_factor": 0.0}
TIGHT |= {"acceptable_tol": 1e-8, "acceptable_compl_inf_tol": 1e-10, "acceptable_iter": 5}
TIGHT |= {"max_iter": 150}
# A small barrier, and a start that is not pushed off its bounds, keep IPOPT near that start.
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"
NEARBY = TIGHT | dict.fromkeys(["mu_init", *_PUSHES], 1e-7) | {"bound_mult_init_method": "mu-based"}
_AT_EDGE, _SHORT_OF_A_JUMP = 1e-6, 1e-8  # pu
_CROSSINGS = 12
_OFF = "print_time", "calc_lam_p", "show_eval_warnings", "inputs_check"
_DERIVATIVES = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g", "hess_lag": "nlp_hess_l"}
_COSTS = "gen_cost", "gen_cost_quadratic", "reactive_cost", "reactive_cost_quadratic"


class Peer:
    """Local optima of the scenarios of one network."""

    def __init__(self, network: Network) -> None:
        self.network, legs = network, network.legs
        self.program = cache(lambda *structure: Program(network, *structure))
        self._rated = np.array([leg.rated for leg in legs])
        self._jumps = np.array([leg.curve.jumps for leg in legs])
        self._edges = np.array([_edges(leg.curve) for leg in legs])

    def plain(self, scenario: Any, options: dict[str, Any]) -> SimpleNamespace:
        """One run from the voltages at no load, with the curves as they are."""
        program = self.program(False, *_structure(scenario))
        return program.solve(scenario, program.arguments(scenario, None, 0, 0, 0), options)

    def solve(self, scenario: Any) -> SimpleNamespace:
        """The same to a tight tolerance, with help at the kinks."""
        first = self.plain(scenario, TIGHT | _ADAPTIVE | {"max_iter": 70})
        if first.ok and not self._at_edges(first).any():
            return first
        found = self.from_point(scenario, first, across_jumps=True)
        if not found.ok:
            first = self.plain(scenario, TIGHT)
            found = self.from_point(scenario, first, across_jumps=True)
        return found if found.ok else first

    def from_point(self, scenario: Any, start: Any, across_jumps: bool = False) -> SimpleNamespace:
        """The optimum that is nearest to any solver's answer."""
        sides = self._sides(start)
        best = self._on_sides(scenario, sides, start)
        if not best.ok:
            best = self._on_sides(scenario, sides, start, TIGHT)
        for _ in range(_CROSSINGS * best.ok):
            at_edge = self._at_edges(best)
            crossed = np.where(at_edge[:, 0], 1 - (sides == 1), 1 + (sides == 1))
            for crossing in [~self._jumps, self._jumps][: 1 + across_jumps]:
                if (crossing := crossing & at_edge.any(axis=1)).any():
                    other = self._on_sides(scenario, np.where(crossing, crossed, sides), best)
                    if other.ok and other.objective < best.objective - 1e-9:
                        best, sides = other, np.where(crossing, crossed, sides)
                        break
            else:
                break
        return best

    def posed(self, scenario: Any, start: Any, sides: Any = None) -> tuple["Program", Any]:
        """The program that holds each leg on a side, by default the start's, and its arguments."""
        sides = self._sides(start) if sides is None else sides
        low, high = np.take_along_axis(self._edges, sides[:, None] + [0, 1], axis=1).T
        margin = _SHORT_OF_A_JUMP * self._jumps
        bounds = np.where(low > 0, (low + margin) ** 2, -np.inf), (high - margin) ** 2
        program = self.program(True, *_structure(scenario))
        return program, program.arguments(scenario, start, sides, *bounds)

    def least_violation(self, scenario: Any) -> SimpleNamespace:
        """A local minimum of the violations, whose sum is the `objective`."""
        n, base = vars(scenario), self.network.base
        free = {name: 0 * n[name] for name in (*_COSTS, "fixed_cost")}
        for name, price in ("voltage_penalty", base), ("flow_penalty", 1.0):
            free[name] = np.where(np.isfinite(n[name]), 0.0, price)
        return self.solve(SimpleNamespace(**n | free))

    def _sizes(self, point: Any) -> Any:
        return abs(self.network.across @ phasors(point)) / self._rated

    def _sides(self, point: Any) -> Any:
        """0 below a leg's band, 1 within it and 2 above."""
        return (self._sizes(point)[:, None] > self._edges[:, 1:3]).sum(axis=1)

    def _at_edges(self, point: Any) -> Any:
        return abs(self._sizes(point)[:, None] - self._edges[:, 1:3]) < _AT_EDGE

    def _on_sides(
        self, scenario: Any, sides: Any, start: Any, options: dict[str, Any] = NEARBY
    ) -> SimpleNamespace:
        program, given = self.posed(scenario, start, sides)
        return program.solve(scenario, given, options)


def _edges(curve: Curve) -> tuple[float, ...]:
    return (0.0, curve.v_min, curve.v_max, np.inf) if curve.has_band else (0.0, 0.0, np.inf, np.inf)


def _structure(n: Any) -> tuple[Any, ...]:
    exists = (tuple(np.isfinite(x).tolist()) for x in (n.flow_limit, n.s_max))
    return *exists, bool(np.isfinite(np.r_[n.voltage_penalty, n.flow_penalty]).any())


class Program:
    """The symbolic problem, in per unit. A complex vector is a matrix with two columns."""

    def __init__(
        self, network: Network, has_sides: bool, rated: Any, inverters: Any, is_soft: bool
    ) -> None:
        self.network, self.is_soft = network, is_soft
        self.phases, self.inverters = np.flatnonzero(~network.is_neutral), np.flatnonzero(inverters)
        self.rated = np.flatnonzero(np.array(rated)[network.branch])
        owner, plants = np.array([leg.owner for leg in network.legs]), len(inverters)
        phases, conductors = len(self.phases) * is_soft, len(self.rated) * is_soft

        def symbols(**shapes: Any) -> dict[str, Any]:
            return {k: ca.SX.sym(k, *np.atleast_1d(shape).tolist()) for k, shape in shapes.items()}

        self.unknowns = symbols(state=(network.size, 2), p=plants, free=plants)
        self.unknowns |= symbols(under=phases, over=phases, overload=conductors)
        self.data = symbols(demand=(network.loads, 2), v_slack=1, side=len(owner) * has_sides)
        self.data |= symbols(**dict.fromkeys([*_COSTS, "q_per_p"], plants))
        self.data |= symbols(rating=len(self.rated), s_max=len(self.inverters))
        self.data |= symbols(under=phases, over=phases, overload=conductors)
        u, d = SimpleNamespace(**self.unknowns), SimpleNamespace(**self.data)

        voltage, output = u.state[: network.nodes, :], ca.horzcat(u.p, u.free + d.q_per_p * u.p)
        per_unit = sp.diags_array([1 / leg.rated for leg in network.legs]) @ network.across
        across = _times(per_unit, voltage)
        shared = sp.csr_array((1 / np.bincount(owner)[owner], (np.arange(len(owner)), owner)))
        power = _times(shared, ca.vertcat(d.demand, -output)[: shared.shape[1], :])
        drawn = _conjugate_times(power * self._shares(_square(across), has_sides), across)
        emf = np.zeros((network.ohm.shape[0], 1), complex)
        emf[network.source, 0] = network.emf
        entering = _times(emf.conj().T, u.state[network.nodes :, :])
        self.rows = {
            "balance": _times(network.balance, u.state) + _times(per_unit.T, drawn),
            "ohm": _times(network.ohm, u.state) - _times(emf, ca.horzcat(d.v_slack, 0)),
            "supply": output[0, :] + d.v_slack * ca.horzcat(entering[0], -entering[1]),
            "voltage": _square(_times(network.service[self.phases], voltage)),
            "current": _square(_times(network.carried[self.rated], u.state)) / d.rating**2,
            "inverter": _square(output[self.inverters.tolist(), :]) / d.s_max**2,
            "band": _square(across)[: len(owner) * has_sides, :],
        }
        cost = ca.dot(u.p, d.gen_cost + d.gen_cost_quadratic * u.p)
        cost += ca.dot(u.free, d.reactive_cost + d.reactive_cost_quadratic * u.free)
        if is_soft:
            self.rows["voltage"] += u.under - u.over
            self.rows["current"] -= u.overload
            cost += sum(
                ca.dot(self.data[k], self.unknowns[k]) for k in ("under", "over", "overload")
            )
        x, p, g = (ca.veccat(*part.values()) for part in (self.unknowns, self.data, self.rows))
        self.problem = {"x": x, "p": p, "g": ca.densify(g), "f": cost}
        self._ipopt, self._derivatives = cache(self._new_ipopt), dict[str, Any]()
        self._no_load = network.no_load(1.0)
        # The equations settle the state and the source's output. The rest is chosen.
        self.equations = np.arange(2 * network.size + 2)
        self.settled = np.r_[: 2 * network.size + 1, 2 * network.size + plants]

    def _new_ipopt(self, options: Any) -> Any:
        settings: Any = {"ipopt": dict(options, print_level=0, sb="yes"), "no_nlp_grad": True}
        settings |= dict.fromkeys(_OFF, False) | self._derivatives
        ipopt = ca.nlpsol("opf", "ipopt", self.problem, settings)
        self._derivatives = {key: ipopt.get_function(name) for key, name in _DERIVATIVES.items()}
        return ipopt

    def _shares(self, square: Any, has_sides: bool) -> Any:
        """Each leg's conductance and susceptance, over those at its rated voltage."""
        shares, by_curve = ca.SX(len(self.network.legs), 2), defaultdict(list)
        for at, leg in enumerate(self.network.legs):
            by_curve[leg.curve].append(at)
        for curve, rows in by_curve.items():
            own, side = square[rows], self.data["side"][rows] if has_sides else None
            is_below = side == 0 if has_sides else own <= curve.v_min**2
            is_above = side == 2 if has_sides else own > curve.v_max**2
            for part in (0, 1):
                below, inside, above = _pieces(curve, part, own)
                shares[rows, part] = ca.if_else(
                    is_below, below, ca.if_else(is_above, above, inside)
                )
        return shares

    def solve(self, n: Any, given: dict[str, Any], options: dict[str, Any]) -> SimpleNamespace:
        """The fields of a solution, also where IPOPT fails, and the seconds that it took."""
        ipopt = self._ipopt(tuple(options.items()))
        began = time.process_time()
        result = ipopt(**given)
        seconds, stats = time.process_time() - began, ipopt.stats()
        result = {name: value.full().ravel() for name, value in result.items()}
        u, base = _split(self.unknowns, result["x"]), self.network.base
        voltage, objective = (u["state"] @ [1, 1j])[: self.network.nodes], result["f"].item()
        found = SimpleNamespace(
            ok=stats["return_status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level"),
            **dict(iterations=stats["iter_count"], seconds=seconds, objective=objective),
            **dict(voltage=abs(voltage), angle=np.angle(voltage, deg=True)),
            **dict(program=self, scenario=n, given=given, result=result),
            cost=objective * base * dearest_offer(n) + n.fixed_cost,
            p_gen=base * u["p"].ravel(),
            q_gen=base * (u["free"].ravel() + n.q_per_p * u["p"].ravel()),
        )
        if found.ok:
            vars(found).update({k: x @ result["lam_g"] for k, x in self.prices(found).items()})
        return found

    @cached_property
    def jacobians(self) -> Any:
        """Of the constraints, by the unknowns and by the demand, and then their values."""
        x, p, g = (self.problem[key] for key in "xpg")
        slopes = [ca.jacobian(g, by) for by in (x, ca.vec(self.data["demand"]))]
        return ca.Function("jacobians", [x, p], [*slopes, g])

    @np.errstate(invalid="ignore")
    def prices(self, found: Any) -> dict[str, Any]:
        """Each kind of price, as a matrix that takes the constraints' multipliers to it."""
        network, n, unit = self.network, found.scenario, dearest_offer(found.scenario)
        count = len(found.result["lam_g"])
        pick = sp.eye_array(count, format="csr")
        rows = _split(self.rows, np.arange(count))
        rows = {name: [pick[column] for column in at.T] for name, at in rows.items()}
        by_demand = self.jacobians(found.result["x"], found.given["p"])[1].sparse().T.tocsr()
        loads, phases = len(n.p_demand), self.phases

        across = network.to_reference @ phasors(found)
        inverse = np.where(network.is_neutral, 0, 1 / np.where(network.is_neutral, 1, across))
        real, imaginary = rows["balance"]
        at_nodes = sp.diags_array(inverse) @ network.to_reference @ (real + 1j * imaginary)

        def of_limit(name: str, owners: Any, size: int, slopes: Any) -> Any:
            spread = sp.csr_array((slopes, (owners, np.arange(len(owners)))), (size, len(owners)))
            return network.base * spread @ rows[name][0]

        # A soft limit is in its own penalty too, which its multiplier leaves out.
        service = abs(network.service @ phasors(found))[phases]
        limit = service.clip(n.v_min[phases], n.v_max[phases])
        by_voltage = -limit - service**2 / limit
        branch, u = network.branch[self.rated], _split(self.unknowns, found.result["x"])
        by_rating = (2 + (u["overload"].ravel() if self.is_soft else 0)) / n.flow_limit[branch]
        prices = {
            "price_p": by_demand[:loads],
            "price_q": by_demand[loads:],
            "node_price_p": at_nodes.real,
            "node_price_q": -at_nodes.imag,
            "voltage_price": of_limit("voltage", phases, network.nodes, by_voltage),
            "flow_price": of_limit("current", branch, len(n.flow_limit), by_rating),
            "s_price": of_limit(
                "inverter", self.inverters, len(n.s_max), 2 / n.s_max[self.inverters]
            ),
        }
        return {name: unit * matrix for name, matrix in prices.items()}

    @np.errstate(invalid="ignore", divide="ignore")
    def arguments(self, n: Any, start: Any, side: Any, low: Any, high: Any) -> dict[str, Any]:
        network, base, unit = self.network, self.network.base, dearest_offer(n)
        branch, v_min, v_max = (
            network.branch[self.rated],
            n.v_min[self.phases],
            n.v_max[self.phases],
        )
        rating = (n.flow_limit / network.phases)[branch] / base
        data = {k: vars(n)[k] / unit * (base if "quadratic" in k else 1) for k in _COSTS}
        data |= dict(demand=np.c_[n.p_demand, n.q_demand] / base, v_slack=n.v_slack, side=side)
        data |= dict(q_per_p=n.q_per_p, rating=rating, s_max=n.s_max[self.inverters] / base)
        lower = dict(p=n.p_min / base, free=n.q_min / base, under=0, over=0, overload=0)
        upper = dict(p=n.p_max / base, free=n.q_max / base)
        if self.is_soft:
            per_pu = n.voltage_penalty[self.phases] / (2 * base)
            fines = dict(under=per_pu / v_min, over=per_pu / v_max)
            fines["overload"] = n.flow_penalty[branch] * network.weight[self.rated] * rating / 2
            data |= {k: np.where(np.isfinite(x), x / unit, 0.0) for k, x in fines.items()}
            upper |= {k: np.where(np.isfinite(x), np.inf, 0.0) for k, x in fines.items()}

        if start is None:
            state = n.v_slack * self._no_load
            first = dict(p=np.where(np.isfinite(n.p_max), n.p_max / 2, 0.0) / base)
        else:
            state = network.state_at(phasors(start), n.v_slack)
            first = dict(p=start.p_gen / base, free=(start.q_gen - n.q_per_p * start.p_gen) / base)
        if self.is_soft:
            square = abs(network.service @ state[: network.nodes])[self.phases] ** 2
            first |= dict(under=(v_min**2 - square).clip(0), over=(square - v_max**2).clip(0))
            first["overload"] = (abs(network.carried[self.rated] @ state / rating) ** 2 - 1).clip(0)
        floors = dict(voltage=np.where(v_min > 0, v_min**2, -np.inf), band=low)
        return {
            "x0": _join(self.unknowns, first | {"state": np.c_[state.real, state.imag]}),
            "p": _join(self.data, data),
            "lbx": _join(self.unknowns, lower, -np.inf),
            "ubx": _join(self.unknowns, upper, np.inf),
            "lbg": _join(self.rows, floors | dict(current=-np.inf, inverter=-np.inf)),
            "ubg": _join(self.rows, dict(voltage=v_max**2, band=high, current=1, inverter=1)),
        }


def _pieces(curve: Curve, part: int, square: Any) -> tuple[Any, Any, Any]:
    """A leg's admittance below, within and above its band."""
    (z, i, p), size = curve.shares[part], ca.sqrt(square)

    def ramp(current_at_edge: float) -> Any:
        """The current falls in a straight line, to that of the rated admittance at `v_low`."""
        slope = (current_at_edge - curve.v_low) / (curve.v_min - curve.v_low)
        return slope + curve.v_low * (1 - slope) / size

    inside = z + i / size + p * square ** (curve.exponents[part] / 2 - 1)
    above = z + curve.outside * (i / curve.v_max + p / curve.v_max**2)
    if curve.v_min <= curve.v_low:
        return inside, inside, above
    return z + curve.outside * (i * ramp(1.0) + p * ramp(1 / curve.v_min)), inside, above


def _times(matrix: Any, x: Any) -> Any:
    def sparse(part: Any) -> Any:
        part = sp.csc_matrix(part, copy=True)
        part.eliminate_zeros()
        part.sort_indices()
        return ca.DM(part)

    return sparse(matrix.real) @ x + sparse(matrix.imag) @ ca.horzcat(-x[:, 1], x[:, 0])


def _conjugate_times(a: Any, b: Any) -> Any:
    return ca.horzcat(ca.sum2(a * b), a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])


def _square(x: Any) -> Any:
    return x[:, 0] ** 2 + x[:, 1] ** 2


def _join(blocks: dict[str, Any], values: dict[str, Any], default: float = 0.0) -> Any:
    """One vector, in the order of `veccat`."""
    parts = (
        np.broadcast_to(np.transpose(values.get(name, default)), block.shape[::-1]).ravel()
        for name, block in blocks.items()
    )
    return np.concatenate(list(parts))


def _split(blocks: dict[str, Any], vector: Any) -> dict[str, Any]:
    parts = np.split(vector, np.cumsum([block.numel() for block in blocks.values()]))
    pairs = zip(blocks.items(), parts, strict=False)
    return {name: part.reshape(block.shape[::-1]).T for (name, block), part in pairs}
