"""The AC optimal power flow in polar voltages, solved by IPOPT through CasADi.

Each branch has its complex current as an unknown and Ohm's law as an equation. So it needs no
admittance, and an impedance may be tiny or zero. Nothing here relies on the network being a tree.
"""

from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from experiments.oracle.inputs import Answer, Horizon, Numbers, schedule_each, solve_each
from ldfjax import Feeder, Solution, Status

TIGHT = {"tol": 1e-10, "acceptable_tol": 1e-8, "bound_relax_factor": 0.0, "max_iter": 300}
# A small barrier, and a start that is not pushed off its bounds, keep IPOPT near that start.
_STAY_NEAR = {"mu_init": 1e-8, "bound_push": 1e-8, "bound_frac": 1e-8, "slack_bound_push": 1e-8}
_STATUSES = {
    "Solve_Succeeded": Status.OK,
    "Solved_To_Acceptable_Level": Status.OK,
    "Infeasible_Problem_Detected": Status.INFEASIBLE,  # locally, so it proves nothing
}


def solve_with_ipopt(feeder: Feeder, *, start: Any = None, options: Any = TIGHT) -> Solution:
    """Find a local optimum of a feeder, or of each scenario of a batch. The fields are NumPy's.

    Args:
        start: a solution with the same batch axes, whose nearest optimum is wanted. By default
            IPOPT starts from flat voltages.
        options: IPOPT's.
    """
    return solve_each(feeder, _solver(start, options), model="ac")


def schedule_with_ipopt(
    feeder: Feeder, storage: Any = None, *, hours: Any = 1.0, start: Any = None
) -> SimpleNamespace:
    """Solve each horizon as one program. It takes the arguments of `ldfjax.schedule`."""
    return schedule_each(feeder, storage, hours, _solver(start, TIGHT))


def _solver(start: Any, options: Any) -> Any:
    """A function to call on the problems of a batch in their order."""
    if start is None:
        return lambda horizon: program_for(horizon, options).solve(horizon)
    fields = {name: np.asarray(value) for name, value in vars(start).items() if np.ndim(value)}
    index = np.ndindex(np.shape(start.cost))

    def solve(horizon: Horizon) -> Answer:
        at = next(index)
        own = {name: np.reshape(value[at], (-1,)) for name, value in fields.items()}
        return program_for(horizon, options | _STAY_NEAR).solve(horizon, own)

    return solve


def program_for(horizon: Horizon, options: Any = TIGHT) -> "Program":
    """Horizons share a program if they share their labels, length and the limits that exist.

    That of a batch of problems suits each of them.
    """
    rated, inverters = (
        tuple(np.unique(np.isfinite(horizon.numbers[name]).nonzero()[-1]).tolist())
        for name in ("flow_limit", "s_max")
    )
    shape = horizon.hours.shape[-2], tuple(horizon.battery_bus), rated, inverters
    return _cached(horizon.feeder.layout, *shape, tuple(options.items()))


@lru_cache(maxsize=32)
def _cached(*structure: Any) -> "Program":
    return Program(*structure)


class Program:
    """The symbolic problem. Each of its blocks is a matrix `[entry, period]`, in natural units."""

    def __init__(
        self, layout: Any, periods: int, battery_bus: Any, rated: Any, inverters: Any, options: Any
    ) -> None:
        self.rated, self.inverters = list(rated), list(inverters)
        self.is_soft = bool(layout.soft_limits)  # then every limit must be, and be finite
        position = {label: index for index, label in enumerate(layout.bus_ids)}
        start, end, site, plug = (
            _incidence([position[label] for label in labels], len(position))
            for labels in (layout.branch_from, layout.branch_to, layout.gen_bus, battery_bus)
        )

        def symbols(*groups: tuple[str, int]) -> dict[str, Any]:
            return {k: ca.SX.sym(k, rows, periods) for names, rows in groups for k in names.split()}

        buses = len(position)
        branches, generators, batteries = (matrix.shape[1] for matrix in (start, site, plug))
        self.unknowns = symbols(
            ("voltage angle", buses),
            ("i_real i_imag", branches),
            ("p_gen q_gen", generators),
            ("charge discharge stored", batteries),
            ("under over", buses * self.is_soft),  # each in the square that its limit is on
            ("overload", branches * self.is_soft),
        )
        self.data = symbols(
            ("p_demand q_demand shunt_p shunt_q current_p current_q", buses),
            ("r x tap charging_p charging_q", branches),
            ("gen_cost gen_cost_quadratic reactive_cost reactive_cost_quadratic", generators),
            ("q_per_p", generators),
            ("under_cost over_cost", buses * self.is_soft),
            ("overload_cost", branches * self.is_soft),
            ("kept inflow gain drain wear_cost", batteries),
        )
        u, d = SimpleNamespace(**self.unknowns), SimpleNamespace(**self.data)

        real, imag = u.voltage * ca.cos(u.angle), u.voltage * ca.sin(u.angle)
        from_real, from_imag = start.T @ real / d.tap, start.T @ imag / d.tap
        to_real, to_imag = end.T @ real, end.T @ imag
        p_from = from_real * u.i_real + from_imag * u.i_imag
        q_from = from_imag * u.i_real - from_real * u.i_imag
        p_to = to_real * u.i_real + to_imag * u.i_imag
        q_to = to_imag * u.i_real - to_real * u.i_imag
        p_supply = site @ u.p_gen + end @ p_to - start @ p_from + plug @ (u.discharge - u.charge)
        q_total = u.q_gen + d.q_per_p * u.p_gen  # the unknown is the part that is free
        q_supply = site @ q_total + end @ q_to - start @ q_from
        square, line = u.voltage**2 - 1, u.voltage - 1
        near, far = start.T @ u.voltage**2, end.T @ u.voltage**2
        half_p, half_q, behind_tap = d.charging_p / 2, d.charging_q / 2, near / d.tap**2
        at_from = (p_from + half_p * behind_tap) ** 2 + (q_from + half_q * behind_tap) ** 2
        at_to = (p_to - half_p * far) ** 2 + (q_to - half_q * far) ** 2
        if self.is_soft:
            at_from, at_to = at_from - u.overload, at_to - u.overload
        for k in np.flatnonzero(layout.is_current_rated).tolist():
            at_from[k, :], at_to[k, :] = at_from[k, :] / near[k, :], at_to[k, :] / far[k, :]
        before = u.stored @ ca.DM(sp.csc_matrix(sp.eye_array(periods, k=1)))
        traded = d.gain * u.charge - d.drain * u.discharge
        self.constraints = {
            "price_p": d.p_demand + d.shunt_p * square + d.current_p * line - p_supply,
            "price_q": d.q_demand + d.shunt_q * square + d.current_q * line - q_supply,
            "ohm_real": from_real - to_real - (d.r * u.i_real - d.x * u.i_imag),
            "ohm_imag": from_imag - to_imag - (d.r * u.i_imag + d.x * u.i_real),
            "energy_price": u.stored - d.kept * before - d.inflow - traded,
            "at_from": at_from[self.rated, :],
            "at_to": at_to[self.rated, :],
            "inverter": (u.p_gen**2 + q_total**2)[self.inverters, :],
        }
        costs = {
            "real": u.p_gen * (d.gen_cost + d.gen_cost_quadratic * u.p_gen),
            "reactive": u.q_gen * (d.reactive_cost + d.reactive_cost_quadratic * u.q_gen),
            "wear": d.wear_cost * u.discharge,
        }
        if self.is_soft:
            self.constraints["band"] = u.voltage**2 + u.under - u.over
            costs |= {
                k: self.data[f"{k}_cost"] * self.unknowns[k] for k in ("under", "over", "overload")
            }
        x, p, g = (ca.veccat(*b.values()) for b in (self.unknowns, self.data, self.constraints))
        self.problem = {
            "x": x,
            "p": p,
            "g": ca.densify(g),
            "f": ca.sum1(ca.veccat(*costs.values())),
        }
        self.options = dict(options)
        derived = [p_from.T, q_from.T, (p_from - p_to).T, q_total.T]
        self.flows = ca.Function("flows", [x, p], derived)

    @cached_property
    def ipopt(self) -> Any:
        return _ipopt(self.problem, self.options)

    @cached_property
    def _elastic(self) -> Any:
        """The equations, each limit less a margin, and each unknown plus and minus that."""
        x, margin = self.problem["x"], ca.SX.sym("margin")
        limits = _join(self.constraints, dict.fromkeys(("at_from", "at_to", "inverter"), 1.0))
        bounded = x[np.flatnonzero(self._loosened).tolist()]
        g = ca.vertcat(
            self.problem["g"] - margin * ca.DM(limits), bounded + margin, bounded - margin
        )
        return _ipopt(
            self.problem | {"x": ca.vertcat(x, margin), "g": g, "f": margin}, self.options
        )

    @property
    def _loosened(self) -> NDArray[np.bool_]:
        return _join(self.unknowns, dict.fromkeys(("angle", "i_real", "i_imag"), 0.0), 1.0) > 0

    def least_margin(self, horizon: Horizon) -> tuple[float, Answer]:
        """A local minimum of the margin by which all limits must be loosened, and its point.

        The margin is NaN if IPOPT failed. It fails far less often than on an infeasible problem.
        """
        power = max(units(horizon)[0], horizon.smallest_generator())  # it stalls in a smaller unit
        given, loose = self.arguments(horizon, power=power), self._loosened
        none = np.full(loose.sum(), np.inf)
        result = self._elastic(
            x0=np.append(given["x0"], 1.0),
            p=given["p"],
            lbx=np.append(np.where(loose, -np.inf, given["lbx"]), -1e-3),
            ubx=np.append(np.where(loose, np.inf, given["ubx"]), np.inf),
            lbg=np.concatenate([given["lbg"], given["lbx"][loose], -none]),
            ubg=np.concatenate([given["ubg"], none, given["ubx"][loose]]),
        )
        margin = float(result["f"]) if self._elastic.stats()["success"] else np.nan
        return margin, self._state(result["x"][:-1], given["p"], power)

    def arguments(
        self, horizon: Horizon, start: Numbers | None = None, power: float = 0.0
    ) -> dict[str, Any]:
        """What `self.ipopt` takes. Without a `start`, `power` may give another unit."""
        n, b, (usual, price) = horizon.numbers, horizon.batteries, units(horizon)
        power = power or usual
        weight = horizon.hours / price
        powers = "{}_demand", "shunt_{}", "current_{}", "charging_{}"
        data = {name: n[name] / power for k in "pq" for name in (x.format(k) for x in powers)}
        data["q_per_p"] = n["q_per_p"]
        data |= {name: n[name] * power / n["base_mva"] for name in "rx"} | {"tap": n["tap"]}
        for name in ("gen_cost", "reactive_cost"):
            data[name] = weight * n[name]
            data[f"{name}_quadratic"] = weight * n[f"{name}_quadratic"] * power

        v_min, v_max, _ = horizon.voltage_bounds()
        turn = np.full(len(horizon.feeder.bus_ids), np.inf)
        turn[horizon.positions(horizon.feeder.layout.slack_buses)] = 0.0
        lower = {"voltage": np.maximum(v_min, 0.0), "angle": -turn, "charge": 0.0, "discharge": 0.0}
        upper = {"voltage": v_max, "angle": turn}
        for k in "pq":
            lower[f"{k}_gen"], upper[f"{k}_gen"] = n[f"{k}_min"] / power, n[f"{k}_max"] / power
        if b:
            data |= b | {"inflow": b["inflow"] / power, "wear_cost": weight * b["wear_cost"]}
            lower["stored"], upper["stored"] = b["least"] / power, b["most"] / power
            upper |= {name: b[f"{name}_max"] / power for name in ("charge", "discharge")}
        squares = {name: limit**2 for name, limit in self._limits(horizon, power).items()}
        floors: dict[str, Any] = dict.fromkeys(squares, -np.inf)
        if self.is_soft:
            held = horizon.voltage_bounds()[2]
            floors["band"], squares["band"] = (
                np.where(held, none, x**2) for x, none in ((v_min, -np.inf), (v_max, np.inf))
            )
            lower |= {
                "voltage": np.where(held, v_min, 0.0),
                "under": 0.0,
                "over": 0.0,
                "overload": 0.0,
            }
            upper["voltage"], per_pu = (
                np.where(held, v_max, np.inf),
                weight * n["voltage_penalty"] / (2 * power),
            )
            data |= {"under_cost": per_pu / v_min, "over_cost": per_pu / v_max}
            data["overload_cost"] = weight * n["flow_penalty"] * power / (2 * n["flow_limit"])
        first = {"voltage": 1.0} if start is None else _phasors(horizon, start)
        return {
            "x0": _join(self.unknowns, first),
            "p": _join(self.data, data),
            "lbx": _join(self.unknowns, lower, -np.inf),
            "ubx": _join(self.unknowns, upper, np.inf),
            "lbg": _join(self.constraints, floors),
            "ubg": _join(self.constraints, squares),
        }

    def solve(self, horizon: Horizon, start: Numbers | None = None) -> Answer:
        """The fields of a `Schedule`."""
        arguments = self.arguments(horizon, start)
        result, stats = self.ipopt(**arguments), self.ipopt.stats()
        (power, price), hours = units(horizon), horizon.hours
        values = self._state(result["x"], arguments["p"], power)
        at_bound = _split(self.unknowns, result["lam_x"])
        multipliers = _split(self.constraints, result["lam_g"])

        def limit_price(name: str, where: list[int], like: Any) -> NDArray[np.float64]:
            limit, prices = self._limits(horizon, power)[name], np.zeros_like(like)
            prices[:, where] = 2 * np.where(np.isinf(limit), 0.0, limit) * multipliers[name]
            return prices * price / hours

        at_to = limit_price("at_to", self.rated, values["p_flow"])
        by_voltage = -at_bound["voltage"] * price * power / hours
        values |= {
            "cost": float(result["f"]) * price * power
            + np.sum(hours * horizon.numbers["fixed_cost"]),
            "price_p": multipliers["price_p"] * price / hours,
            "price_q": multipliers["price_q"] * price / hours,
            "energy_price": multipliers["energy_price"] * price,
            "flow_price": limit_price("at_from", self.rated, values["p_flow"]) + at_to,
            "flow_price_to": at_to,
            "s_price": limit_price("inverter", self.inverters, values["p_gen"]),
            "voltage_price": np.where(horizon.voltage_bounds()[2], 0.0, by_voltage),
        }
        status = _STATUSES.get(stats["return_status"], Status.NOT_CONVERGED)
        return horizon.finish(values, status, stats["iter_count"])

    def _state(self, unknowns: Any, data: Any, power: float) -> Answer:
        point = _split(self.unknowns, unknowns)
        p_flow, q_flow, lost, q_gen = (f.full() * power for f in self.flows(unknowns, data))
        values = {k: point[k] * power for k in ("p_gen", "charge", "discharge", "stored")}
        flows = {"p_flow": p_flow, "q_flow": q_flow, "losses": lost.sum(axis=1)}
        return values | flows | {"voltage": point["voltage"], "q_gen": q_gen}

    def _limits(self, horizon: Horizon, power: float) -> Numbers:
        rating = horizon.numbers["flow_limit"][:, self.rated] / power
        inverter = horizon.numbers["s_max"][:, self.inverters] / power
        return {"at_from": rating, "at_to": rating, "inverter": inverter}


def units(horizon: Horizon) -> tuple[float, float]:
    """The natural ones, unless next to no demand would make the generators huge."""
    power, price = horizon.natural_units()
    return max(power, 1e-2 * horizon.smallest_generator()), price


def _phasors(horizon: Horizon, start: Numbers) -> dict[str, Any]:
    """The unknowns at a solution, which has no angles or currents of its own."""
    feeder, n, power = horizon.feeder, horizon.numbers, units(horizon)[0]
    s = {name: np.reshape(value, (len(horizon.hours), -1)) for name, value in start.items()
         if name not in ("cost", "status", "ok", "iterations", "is_global")}  # fmt: skip
    head, tail = horizon.incidence(feeder.branch_from), horizon.incidence(feeder.branch_to)
    sent = s["voltage"] @ head / n["tap"]
    current = (s["p_flow"] - 1j * s["q_flow"]) / sent
    turns = np.angle(sent - (n["r"] + 1j * n["x"]) * current / n["base_mva"])
    equations = sp.vstack([(tail - head).T, horizon.incidence(feeder.layout.slack_buses).T], "csc")
    angle = sp.linalg.splu(equations).solve(np.hstack([turns, 0 * n["v_slack"]]).T).T
    current = current * np.exp(1j * (angle @ head)) / power
    powers = {
        k: s[k] / power for k in ("p_gen", "q_gen", "charge", "discharge", "stored") if k in s
    }
    powers["q_gen"] = powers["q_gen"] - n["q_per_p"] * powers["p_gen"]
    phasors = {"voltage": s["voltage"], "angle": angle}
    return powers | phasors | {"i_real": current.real, "i_imag": current.imag}


def _ipopt(problem: dict[str, Any], options: dict[str, Any]) -> Any:
    quiet = {"print_level": 0, "sb": "yes"}
    settings: Any = {"ipopt": options | quiet, "print_time": False, "calc_lam_p": False}
    settings["inputs_check"] = False  # it warns of fixed voltages, which IPOPT can handle
    return ca.nlpsol("opf", "ipopt", problem, settings)


def _incidence(rows: list[int], buses: int) -> Any:
    return ca.DM(ca.Sparsity.triplet(buses, len(rows), rows, list(range(len(rows)))), 1.0)


def _join(blocks: dict[str, Any], values: dict[str, Any], default: float = 0.0) -> Any:
    """One vector from arrays `[period, entry]`, in the order of `veccat`."""
    parts = (np.broadcast_to(values.get(k, default), b.shape[::-1]) for k, b in blocks.items())
    return np.concatenate([part.ravel() for part in parts])


def _split(blocks: dict[str, Any], vector: Any) -> Numbers:
    parts = np.split(vector.full().ravel(), np.cumsum([block.numel() for block in blocks.values()]))
    return {
        k: part.reshape(b.shape[::-1]) for (k, b), part in zip(blocks.items(), parts, strict=False)
    }
