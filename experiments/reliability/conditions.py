"""The optimality conditions in plain NumPy and the user's units. They judge any solver's answer.

Stationarity, the multipliers' signs and complementarity make one number: the money that the
Lagrangian's slopes say could still be saved, moving each unknown as far as its limits allow. In the
linear model that is the duality gap.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.oracle.inputs import Horizon, all_scenarios
from experiments.reliability.constraints import ENTRIES, Floats, State, dot, violations, worst
from ldfjax import Feeder, Solution

FEASIBLE = 1e-7  # the most by which an answer may break a constraint
OPTIMAL = 1e-6  # its largest gap
_TIE_BREAK = 2e-6  # of the price scale: the wear that `schedule` adds to every battery
_LEAST_VOLTAGE = 0.1  # a lower limit than this is fined as if it were here
_COSTS = {"p": "gen_cost", "q": "reactive_cost"}


class Errors(NamedTuple):
    """Per problem; NaN where there is no answer."""

    primal: Floats  # the worst broken constraint: a share of the power, or pu²
    gap: Floats  # as a share of the energy moved times the dearest price


def optimality_errors(feeder: Feeder, solution: Solution) -> Errors:
    """Check each scenario of a batch."""
    return errors_of(State(all_scenarios(feeder), solution, solution.model))


@np.errstate(invalid="ignore", divide="ignore")
def errors_of(s: State) -> Errors:
    hours, price = s.problems.hours, s["price_p"] + 1j * s["price_q"]
    hourly = [*_of_generators(s, price), *_of_network(s, price)]
    wastes = [hours * waste for waste in hourly] + list(_of_batteries(s, price.real))
    total = sum(waste.sum(ENTRIES) for waste in wastes) + abs(_cost(s) - s.whole("cost"))
    dearest = np.maximum(dearest_offers(s.problems), abs(price).max(ENTRIES))
    return Errors(
        np.maximum(worst(violations(s)), both_ways(s)), total / (energy_moved(s) * dearest)
    )


def both_ways(s: State) -> Any:
    """The most that a battery charges and discharges at once, as a share of the power."""
    if not s.problems.batteries:
        return 0.0
    return (np.minimum(s["charge"], s["discharge"]) / s.power).max(ENTRIES)


def closed_directions(s: State) -> tuple[Any, Any]:
    """The charges and the discharges that an answer leaves unused, though its prices favour them.

    That is right for one direction in a period, in a horizon that has a negative price and makes
    no claim to be global.
    """
    charging, discharging = _slopes_of_trades(s, s["price_p"])
    slight = _TIE_BREAK * dearest_offers(s.problems)[..., None, None]
    may_close = ~s.whole("is_global")[..., None, None]
    may_close &= (s["price_p"] < slight).any(ENTRIES, keepdims=True)
    no_charge, no_discharge = (
        may_close & (slope < 0) & (s[name] <= FEASIBLE * s.power)
        for name, slope in [("charge", charging), ("discharge", discharging)]
    )
    no_charge &= ~(no_discharge & (discharging < charging))
    return no_charge, no_discharge & ~no_charge


def energy_moved(s: State) -> Floats:
    return (s.power * s.problems.hours).sum(ENTRIES)


def dearest_offers(problems: Horizon) -> Floats:
    """Each problem's largest linear cost, or 1 where everything is free."""
    dearest = np.maximum(*(abs(problems.numbers[name]).max(ENTRIES) for name in _COSTS.values()))
    return np.where(dearest > 0, dearest, 1.0)


def cost_scales(problems: Horizon) -> tuple[Floats, Floats]:
    """The power and the price whose product `smoothing` is a share of, as means over the periods.

    docs/guides/layer.md defines them. Little demand counts as 1 kW, and no cost at all as 1.
    """
    n = problems.numbers
    forced = [np.clip(0.0, n[f"{k}_min"], n[f"{k}_max"]) for k in "pq"]
    parts = [n["p_demand"], n["q_demand"], *forced]
    power = np.maximum(sum(abs(part).sum(axis=-1, keepdims=True) for part in parts), 1e-3)
    squares: Any = sum(n[c] ** 2 + (2 * n[f"{c}_quadratic"] * power) ** 2 for c in _COSTS.values())
    price = np.sqrt(np.mean(squares[..., ~problems.feeder.is_shedding], axis=-1, keepdims=True))
    return power.mean(ENTRIES), np.where(price > 0, price, 1.0).mean(ENTRIES)


def _cost(s: State) -> Floats:
    n, b = s.problems.numbers, s.problems.batteries
    hourly = [n["fixed_cost"]] + ([b["wear_cost"] * s["discharge"]] if b else [])
    for k, name in _COSTS.items():
        hourly.append(s.chosen[k] * (n[name] + n[f"{name}_quadratic"] * s.chosen[k]))
    for excess, fine in zip((*s.v_excess, s.overload), _fines(s), strict=True):
        hourly.append(excess * np.where(excess > 0, fine, 0.0))
    return np.sum([(s.problems.hours * part).sum(ENTRIES) for part in hourly], axis=0)


def _fines(s: State) -> list[Floats]:
    """The price of each square that a soft limit is broken by: floors, ceilings and ratings."""
    n, (of_bus, of_branch) = s.problems.numbers, s.problems.soft_limits()
    limits = (np.clip(n[name], _LEAST_VOLTAGE, 1e30) for name in ("v_min", "v_max"))
    fines = [np.where(of_bus, n["voltage_penalty"] / (2 * limit), np.inf) for limit in limits]
    return [*fines, np.where(of_branch, n["flow_penalty"] / (2 * n["flow_limit"]), np.inf)]


def _of_generators(s: State, price: Any) -> Iterator[Floats]:
    n = s.problems.numbers
    earned = price[..., s.problems.places.site] - s["s_price"] * _direction(s.output)
    reach = np.minimum(s.power, 2 * n["s_max"])
    incomes = earned.real + n["q_per_p"] * earned.imag, earned.imag
    for (k, name), income in zip(_COSTS.items(), incomes, strict=True):
        slope = n[name] + 2 * n[f"{name}_quadratic"] * s.chosen[k] - income
        yield _in_box(slope, s.chosen[k], n[f"{k}_min"], n[f"{k}_max"], reach)
    yield _of_multiplier(s["s_price"], n["s_max"] - abs(s.output), s.power)


def _of_network(s: State, price: Any) -> Iterator[Floats]:
    n, (start, end, *_), z = s.problems.numbers, s.problems.places, s.impedance
    band = s["voltage_price"] / (2 * abs(s["voltage"]))
    at_from, at_to = _per_mva(s)
    delivered = price[..., end] - at_to * _direction(s.arriving)

    # A squared current is worth `dot(delivered, z) − ohm·|z|²`, where `ohm` is the multiplier of
    # its branch's voltage equation. No solver reports that, but stationarity in the voltages does.
    ratio, relief = n["tap"] ** -2, s.current / s.near
    slope = dot(price, s.shunt) - band - s.at_buses(ratio * relief * dot(delivered, z), start)
    for multiplier, allowed, bus in zip((at_from, at_to), s.allowed, (start, end), strict=True):
        # A rating in current allows more MVA at a higher voltage.
        is_rated = s.problems.feeder.is_current_rated & s.is_ac & (allowed > 0) & (allowed < np.inf)
        growth = np.where(is_rated, n["flow_limit"] ** 2 / (2 * allowed), 0.0)
        slope -= s.at_buses(multiplier * growth, bus)
    ohm, left = _balance_voltages(s, slope, -ratio * (1 - relief * abs(z) ** 2))
    reach = np.maximum(abs(s.v), 1.0)  # each bus's own: another tree may have no ceiling
    yield _in_box(band, s.v, *s.v_allowed, reach)
    # Every soft limit's multiplier is in `band`, so what is left has none to lean on.
    is_soft = s.problems.soft_limits()[0]
    yield np.where(is_soft, abs(left) * reach, _in_box(left, s.v, *s.v_bounds, reach))
    yield from _of_penalties(s, band, at_from, at_to, reach)

    pull = delivered - price[..., start] - 2 * ohm * z  # the gain from sending more
    limit = np.minimum(s.allowed[0], abs(s.sent) + s.power)
    if s.is_ac:
        worth = dot(delivered, z) - ohm * abs(z) ** 2
        pull -= 2 * worth * s.sent / s.near
        # An optimum is proven global by a convex Lagrangian, in which no current is worth having.
        yield s.whole("is_global")[..., None, None] * np.maximum(-worth, 0.0) * limit**2
    yield abs(limit * abs(pull) - dot(pull, s.sent))
    yield limit * abs(at_from - abs(pull))
    yield _of_multiplier(at_to, s.allowed[1] - abs(s.arriving), s.power)


def _per_mva(s: State) -> Iterator[Floats]:
    """What one more MVA is worth at each end of a branch.

    A rating's price counts it by the MVA of the rating, and a soft one's counts its penalty too.
    """
    limit = s.problems.numbers["flow_limit"]
    prices = s["flow_price"] - s["flow_price_to"], s["flow_price_to"]
    for price, voltage, allowed in zip(prices, s.rating_voltages, s.allowed, strict=True):
        stretched = 2 * allowed * limit / (allowed**2 + (limit * voltage) ** 2)
        yield price * np.where(s.overload > 0, stretched, 1 / np.maximum(voltage, 1e-300))


def _of_penalties(s: State, band: Any, at_from: Any, at_to: Any, reach: Any) -> Iterator[Floats]:
    """A limit is broken only where it is worth its penalty, and is never worth more."""
    worths = band, -band, at_from / (2 * s.allowed[0]) + at_to / (2 * s.allowed[1])
    reaches = reach, reach, 2 * s.allowed[0] * s.power
    excesses = *s.v_excess, s.overload
    for worth, fine, excess, most in zip(worths, _fines(s), excesses, reaches, strict=True):
        yield np.where(np.isfinite(fine), _of_multiplier(fine - worth, excess, most), 0.0)


def _balance_voltages(s: State, slope: Floats, at_start: Floats) -> tuple[Floats, Floats]:
    """Multipliers of the branches that cancel the slope at every bus but the substations.

    Each adds itself to the slope at its `to` bus, and `at_start` times that at its `from` bus.
    Also returns the slopes that are left.
    """
    places, slope, at_start = s.problems.places, slope.T.copy(), at_start.T
    ohm = np.empty(at_start.shape)
    for branch, outer, inner in places.from_the_leaves():
        weights = (1.0, at_start[branch])
        own, other = weights if outer == places.end[branch] else weights[::-1]
        ohm[branch] = -slope[outer] / own
        slope[inner] += other * ohm[branch]
        slope[outer] = 0.0
    return ohm.T, slope.T


def _of_batteries(s: State, price: Floats) -> Iterator[Floats]:
    if not (b := s.problems.batteries):
        return
    trades = zip(
        ("charge", "discharge"), _slopes_of_trades(s, price), closed_directions(s), strict=True
    )
    for name, slope, is_closed in trades:
        yield _in_box(slope, s[name], 0.0, np.where(is_closed, 0.0, b[f"{name}_max"]), s.power)
    value = s["energy_price"]
    slope = value.copy()
    slope[..., :-1, :] -= (b["kept"] * value)[..., 1:, :]
    yield _in_box(slope, s["stored"], b["least"], b["most"], energy_moved(s)[..., None, None])


def _slopes_of_trades(s: State, price: Floats) -> tuple[Floats, Floats]:
    """What one more MW of charge, and of discharge, would cost."""
    b, hours, value = s.problems.batteries, s.problems.hours, s["energy_price"]
    local = price[..., s.problems.places.plug]
    slope = hours * (b["wear_cost"] - local) + b["drain"] * value
    slope += np.clip(-slope, 0.0, hours * _TIE_BREAK * cost_scales(s.problems)[1][..., None, None])
    return hours * local - b["gain"] * value, slope


def _in_box(slope: Any, value: Any, low: Any, high: Any, reach: Any) -> Floats:
    """What moving downhill would save, as far as the bound or `reach` allows."""
    room = np.where(slope > 0, value - low, high - value)
    return abs(slope) * np.clip(room, 0.0, reach)


def _of_multiplier(multiplier: Any, room: Any, reach: Any) -> Floats:
    """It may not be negative, nor positive while its limit leaves room."""
    return abs(multiplier) * np.where(multiplier < 0, reach, np.clip(room, 0.0, reach))


def _direction(value: Any) -> Any:
    return value * (1 / np.maximum(abs(value), 1e-300))
