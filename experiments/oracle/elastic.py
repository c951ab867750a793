"""Whether a problem is feasible or bounded, asked of Clarabel with no modelling layer between.

Every limit is loosened by one common margin, and that margin is minimised. Such a program has an
interior even where the problem has none, so Clarabel decides cases at the very edge.
"""

from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from experiments.oracle.inputs import Answer, Horizon

_TOLERANCE = 1e-12
_ROOM = 1e-3  # a point this far inside every limit is enough
_PLACEHOLDER = 1e4  # units of power or pu²; leaving such a limit out keeps a proof valid
_SOLVED = ("Solved", "AlmostSolved")

Term = tuple[Any, Any]  # coefficients, and the positions of the unknowns that they multiply


class Margin(NamedTuple):
    least: float  # that every point needs, in units of power or pu²: NaN if Clarabel failed
    point: Answer  # the best one found, with fields `[period, entry]`


def least_margin(horizon: Horizon, *, relaxed: bool = False) -> Margin:
    """`relaxed` takes the AC model's cone relaxation in place of the linear model."""
    program = _Program(horizon, relaxed, _PLACEHOLDER)
    program.add("inequality", [(1.0, program.margin)], _ROOM)
    cost = np.zeros(program.size)
    cost[program.margin] = 1.0
    result = program.solve(cost, np.zeros(program.size))
    least = np.inf if str(result.status) == "PrimalInfeasible" else np.nan
    if str(result.status) in _SOLVED:
        least = min(result.obj_val, result.obj_val_dual) - max(result.r_prim, result.r_dual)
    return Margin(least, program.point(np.array(result.x)))


def is_unbounded(horizon: Horizon) -> bool | None:
    """Whether the linear model's cost falls along a ray, or None if Clarabel cannot tell."""
    program, (_, price) = _Program(horizon, False, np.inf), horizon.natural_units()
    program.add("equation", [(1.0, program.margin)], 0.0)
    cost, curvature = np.zeros((2, program.size))
    n, weight = horizon.numbers, horizon.hours / price
    for output, name in [("p_gen", "gen_cost"), ("q_gen", "reactive_cost")]:
        cost[program.at[output]] = weight * n[name]
        curvature[program.at[output]] = 2 * weight * n[f"{name}_quadratic"] * program.power
    status = str(program.solve(cost, curvature).status)
    return True if status == "DualInfeasible" else False if status == "Solved" else None


class _Program:
    """Rows of the form `constant + Σ coefficient × unknown`, each in its cone."""

    def __init__(self, horizon: Horizon, relaxed: bool, placeholder: float) -> None:
        self.power = max(horizon.natural_units()[0], 1e-3 * horizon.smallest_generator())
        self.placeholder, self.size, self.rows = placeholder, 0, 0
        self.q_per_p = horizon.numbers["q_per_p"]
        self.at: dict[str, NDArray[np.int_]] = {}
        self.cones: list[Any] = []
        self.entries: list[tuple[Any, Any, Any]] = []
        self.constants: list[Any] = []
        self.margin = self._unknown("margin", np.zeros(1))

        n, power = horizon.numbers, self.power
        start, end, site, plug, _ = horizon.places
        v = self._unknown("voltage", n["v_min"])  # squared
        p, q = (self._unknown(name, n["r"]) for name in ("p_flow", "q_flow"))
        p_gen, q_gen = (self._unknown(name, n["p_max"]) for name in ("p_gen", "q_gen"))
        r, x = (n[name] * power / n["base_mva"] for name in "rx")
        ratio, near, rating = n["tap"] ** -2, v[:, start], n["flow_limit"] / power

        shunt_p, shunt_q = (relaxed * n[name] / power for name in ("shunt_p", "shunt_q"))
        real = self.add("equation", [(-shunt_p, v)], shunt_p - n["p_demand"] / power)
        reactive = self.add("equation", [(-shunt_q, v)], shunt_q - n["q_demand"] / power)
        for balance, flow, output in [(real, p, p_gen), (reactive, q, q_gen)]:
            self._put(balance[:, site], 1.0, output)
            self._put(balance[:, end], 1.0, flow)
            self._put(balance[:, start], -1.0, flow)
        ohm = self.add("equation", [(1.0, v[:, end]), (-ratio, near), (2 * r, p), (2 * x, q)], 0.0)
        self._put(reactive[:, site], n["q_per_p"], p_gen)
        in_current = horizon.feeder.is_current_rated & relaxed
        self._rating([(1.0, p)], [(1.0, q)], rating, in_current, near)
        if relaxed:
            horizon.refuse_what_is_not_conic(has_current_ratings=True)
            current = self._unknown("current", r)  # squared
            self._put(ohm, -(r**2 + x**2), current)
            self._put(real[:, end], -r, current)
            self._put(reactive[:, end], -x, current)
            arriving = [(1.0, p), (-r, current)], [(1.0, q), (-x, current)]
            self._rating(*arriving, rating, in_current, v[:, end])
            plus, minus = ([(1.0, current), (sign * ratio, near)] for sign in (1, -1))
            self._cone(np.ones(r.shape, bool), [0 * r], plus, minus, [(2.0, p)], [(2.0, q)])

        v_min, v_max, held = horizon.voltage_bounds()
        self.add("equation", [(1.0, v[:, held])], -(v_max[:, held] ** 2))
        self._box(v[:, ~held], (v_min * abs(v_min))[:, ~held], v_max[:, ~held] ** 2)
        self._box(p_gen, n["p_min"] / power, n["p_max"] / power)
        self._box(q_gen, n["q_min"] / power, n["q_max"] / power)
        self._disc([(1.0, p_gen)], [(1.0, q_gen), (n["q_per_p"], p_gen)], n["s_max"] / power)
        if horizon.batteries:
            self._add_batteries(horizon.batteries, real[:, plug])

    def add(self, kind: str, terms: list[Term], constant: Any) -> NDArray[np.int_]:
        """Rows that are zero, or for an "inequality" not negative, in the shape of the unknowns."""
        rows = self._new_rows(np.broadcast_to(constant, terms[0][1].shape))
        cone = clarabel.ZeroConeT if kind == "equation" else clarabel.NonnegativeConeT
        self.cones.append(cone(rows.size))
        for term in terms:
            self._put(rows, *term)
        return rows

    def solve(self, cost: Any, curvature: Any) -> Any:
        rows, values, columns = map(np.concatenate, zip(*self.entries, strict=True))
        matrix = sp.csc_array((-values, (rows, columns)), shape=(self.rows, self.size))
        diagonal = np.arange(self.size + 1)
        square = sp.csc_array((curvature, diagonal[:-1], diagonal), shape=(self.size,) * 2)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.direct_solve_method = False, "qdldl"
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        constants = np.concatenate(self.constants)
        return clarabel.DefaultSolver(square, cost, matrix, constants, self.cones, settings).solve()

    def point(self, unknowns: NDArray[np.float64]) -> Answer:
        v = unknowns[self.at["voltage"]]
        powers = {name: unknowns[at] * self.power for name, at in self.at.items()}
        powers["q_gen"] = powers["q_gen"] + self.q_per_p * powers["p_gen"]
        return powers | {"voltage": np.sign(v) * np.sqrt(abs(v)), "losses": np.zeros(len(v))}

    def _add_batteries(self, b: dict[str, Any], balance: NDArray[np.int_]) -> None:
        names = "charge", "discharge", "stored"
        charge, discharge, stored = (self._unknown(name, b["kept"]) for name in names)
        self._put(balance, -1.0, charge)
        self._put(balance, 1.0, discharge)
        terms = [(-1.0, stored), (b["gain"], charge), (-b["drain"], discharge)]
        energy = self.add("equation", terms, b["inflow"] / self.power)
        self._put(energy[1:], b["kept"][1:], stored[:-1])
        self._box(stored, b["least"] / self.power, b["most"] / self.power)
        self._box(charge, 0 * b["kept"], b["charge_max"] / self.power)
        self._box(discharge, 0 * b["kept"], b["discharge_max"] / self.power)

    def _box(self, unknown: NDArray[np.int_], low: Any, high: Any) -> None:
        for sign, bound in [(1.0, -low), (-1.0, high)]:
            exists = bound < self.placeholder
            self.add("inequality", [(sign, unknown[exists]), (1.0, self.margin)], bound[exists])

    def _disc(self, p: list[Term], q: list[Term], limit: Any) -> None:
        self._cone(limit < self.placeholder, [limit], [(1.0, self.margin)], p, q)

    def _rating(self, p: list[Term], q: list[Term], limit: Any, in_current: Any, v: Any) -> None:
        """In current it is `|S|² ≤ limit² v`, and `4 v = (v + 1)² − (v − 1)²`."""
        self._disc(p, q, np.where(in_current, np.inf, limit))
        half, exists = limit / 2, in_current & (limit < self.placeholder)
        self._cone(exists, [half, -half], [(half, v), (1.0, self.margin)], [(half, v)], p, q)

    def _cone(self, exists: NDArray[np.bool_], first: list[Any], *sides: list[Term]) -> None:
        """The first side is at least the length of the others. `first` has the first constants."""
        if not exists.any():
            return
        constants = np.zeros((exists.sum(), len(sides)))
        constants[:, : len(first)] = np.transpose([constant[exists] for constant in first])
        self.cones += [clarabel.SecondOrderConeT(len(sides))] * len(constants)
        for rows, terms in zip(self._new_rows(constants).T, sides, strict=True):
            for term in terms:
                self._put(rows, *(np.full(exists.shape, part)[exists] for part in term))

    def _unknown(self, name: str, like: Any) -> NDArray[np.int_]:
        self.at[name] = self.size + np.arange(like.size).reshape(like.shape)
        self.size += like.size
        return self.at[name]

    def _new_rows(self, constants: Any) -> NDArray[np.int_]:
        self.constants.append(constants.ravel())
        self.rows += constants.size
        return np.arange(self.rows - constants.size, self.rows).reshape(constants.shape)

    def _put(self, rows: NDArray[np.int_], coefficient: Any, unknown: Any) -> None:
        values, columns = (np.full(rows.shape, part).ravel() for part in (coefficient, unknown))
        self.entries.append((rows.ravel(), values, columns))
