"""Whether answers obey the physics and the limits, in plain NumPy and the user's units.

Arrays are `[*batch, period, entry]`, and a pair of real and reactive parts is a complex number.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from experiments.oracle.inputs import Horizon

Floats = NDArray[np.float64]
ENTRIES = (-2, -1)  # the axes of one problem
_ROUNDING = 4 * np.finfo(float).eps


class State:
    """Any solver's answers to some problems, and what follows from them on each branch."""

    def __init__(self, problems: Horizon, answer: Any, model: str) -> None:
        self.problems, self.is_ac, n = problems, model == "ac", problems.numbers
        self._fields = answer if isinstance(answer, Mapping) else vars(answer)
        self.output = self["p_gen"] + 1j * self["q_gen"]
        self.chosen = {"p": self["p_gen"], "q": self["q_gen"] - n["q_per_p"] * self["p_gen"]}
        self.sent = self["p_flow"] + 1j * self["q_flow"]
        self.v = signed_square(self["voltage"])
        self.near = self.v[..., problems.places.start] / n["tap"] ** 2  # behind the transformer
        self.impedance = n["r"] / n["base_mva"] + 1j * (n["x"] / n["base_mva"])
        self.current: Any = abs(self.sent) ** 2 / self.near if self.is_ac else 0.0  # squared
        self.arriving = self.sent - self.impedance * self.current if self.is_ac else self.sent
        self.shunt: Any = n["shunt_p"] + 1j * n["shunt_q"] if self.is_ac else 0.0

    def __getitem__(self, name: str) -> Floats:
        """A field of the answer."""
        value, axes = np.asarray(self._fields[name], float), self.problems.hours.shape[:-1]
        return value.reshape(*axes, -1)

    def whole(self, name: str) -> Any:
        """A field that has one value for each problem."""
        return np.reshape(self._fields[name], self.problems.hours.shape[:-2])

    @cached_property
    def power(self) -> Floats:
        """The busiest period's demand and output, or if more 1/1000 of the smallest generator."""
        n = self.problems.numbers
        parts = [n["p_demand"], n["q_demand"], self["p_gen"], self["q_gen"]]
        parts += [self["charge"], self["discharge"]] if self.problems.batteries else []
        moved = sum(abs(part).sum(axis=-1, keepdims=True) for part in parts)
        width = np.where(self.problems.feeder.is_shedding, 0.0, n["p_max"] - n["p_min"])
        smallest = np.min(width, ENTRIES, where=width > 0, initial=1.0, keepdims=True)
        return np.maximum(np.max(moved, ENTRIES, keepdims=True), 1e-3 * smallest)

    @cached_property
    def v_size(self) -> Floats:
        return np.maximum(abs(self.v).max(ENTRIES, keepdims=True), 1.0)

    @cached_property
    def v_bounds(self) -> tuple[Floats, Floats]:
        low, high, _ = self.problems.voltage_bounds()
        return signed_square(np.maximum(low, 0.0) if self.is_ac else low), signed_square(high)

    @cached_property
    def v_excess(self) -> tuple[Floats, Floats]:
        """How far the squared voltage is under a soft floor, and over a soft ceiling."""
        (low, high), is_soft = self.v_bounds, self.problems.soft_limits()[0]
        return tuple(np.where(is_soft & (x > 0), x, 0.0) for x in (low - self.v, self.v - high))  # type: ignore[return-value]

    @cached_property
    def rating_voltages(self) -> list[Any]:
        """At each end of a branch, the MVA that one MVA of its rating allows."""
        in_current = self.problems.feeder.is_current_rated & self.is_ac
        return [abs(self["voltage"][..., end]) ** in_current for end in self.problems.places[:2]]

    @cached_property
    def overload(self) -> Floats:
        """The squared MVA over a soft rating's, at the end where that is more."""
        limit, flows = self.problems.numbers["flow_limit"], (self.sent, self.arriving)
        ends = zip(flows, self.rating_voltages, strict=True)
        excess = np.maximum(*(abs(flow) ** 2 - (limit * voltage) ** 2 for flow, voltage in ends))
        return np.where(self.problems.soft_limits()[1] & (excess > 0), excess, 0.0)

    @cached_property
    def allowed(self) -> list[Floats]:
        """The MVA at each end, with the overload that is paid for."""
        limit = self.problems.numbers["flow_limit"]
        return [np.hypot(limit * x, np.sqrt(self.overload)) for x in self.rating_voltages]

    @cached_property
    def v_allowed(self) -> tuple[Floats, Floats]:
        (low, high), (under, over) = self.v_bounds, self.v_excess
        return low - under, high + over

    def at_buses(self, values: Any, places: NDArray[np.int_]) -> Any:
        """Add up the last axis by bus."""
        count, shape = len(places), self.v.shape
        incidence = sp.csr_array((np.ones(count), places, np.arange(count + 1)), (count, shape[-1]))
        return (values.reshape(-1, count) @ incidence).reshape(shape)


@np.errstate(invalid="ignore")  # a failed problem is NaN throughout
def violations(s: State) -> dict[str, Floats]:
    """The most that each problem breaks an equation and a limit by: a share of power, or pu²."""
    n, b, (start, end, site, plug, _) = s.problems.numbers, s.problems.batteries, s.problems.places
    demand = n["p_demand"] + 1j * n["q_demand"] + s.shunt * (s.v - 1)
    supply = s.at_buses(s.output, site) + s.at_buses(s.arriving, end) - s.at_buses(s.sent, start)
    far = s.near - dot(s.impedance, s.sent + s.arriving)
    # 1e9 MW traded up to placeholder limits makes drops of 1e9 that cancel, and have few digits.
    ohm = abs(far - s.v[..., end]) - _ROUNDING * abs(s.impedance) * abs(s.sent + s.arriving)
    mismatch = [abs((s.sent - s.arriving).real.sum(axis=-1, keepdims=True) - s["losses"])]
    excess = [abs(flow) - most for flow, most in zip((s.sent, s.arriving), s.allowed, strict=True)]
    excess += [_outside(s.chosen[k], n[f"{k}_min"], n[f"{k}_max"]) for k in "pq"]
    excess.append(abs(s.output) - n["s_max"])
    if b:
        supply += s.at_buses(s["discharge"] - s["charge"], plug)
        before = np.zeros_like(s["stored"])
        before[..., 1:, :] = s["stored"][..., :-1, :]
        traded = b["gain"] * s["charge"] - b["drain"] * s["discharge"]
        mismatch.append(abs(s["stored"] - b["kept"] * before - b["inflow"] - traded))
        excess.append(_outside(s["stored"], b["least"], b["most"]))
        excess += [_outside(s[name], 0.0, b[f"{name}_max"]) for name in ("charge", "discharge")]

    def most(powers: list[Any], voltages: Any) -> Floats:
        shares = [part / s.power for part in powers] + [voltages / s.v_size]
        return np.max([share.max(ENTRIES, initial=0.0) for share in shares], axis=0)

    return {
        "equations": most([abs(supply - demand), *mismatch], ohm),
        "limits": most(excess, _outside(s.v, *s.v_allowed)),
    }


def worst(errors: dict[str, Floats]) -> Floats:
    return np.max(list(errors.values()), axis=0)


def dot(first: Any, second: Any) -> Any:
    return first.real * second.real + first.imag * second.imag


def signed_square(value: Any) -> Any:
    return value * abs(value)


def _outside(value: Any, low: Any, high: Any) -> Any:
    return np.maximum(low - value, value - high)
