"""The optimality conditions in plain NumPy and the user's units. They judge any solver's answer."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax import Feeder, Solution


class Errors(NamedTuple):
    """Per scenario; NaN where there is no answer."""

    primal: NDArray[np.float64]  # the worst broken constraint: a share of the power, or pu²
    gap: NDArray[np.float64]  # the duality gap, as a share of the power times the dearest price


def optimality_errors(feeder: Feeder, solution: Solution) -> Errors:
    """Check a batch `[scenario]` of answers."""
    f: Any = {name: np.asarray(value) for name, value in feeder.broadcast().numbers().items()}
    s: Any = {name: np.asarray(value) for name, value in vars(solution).items()}
    buses = np.eye(len(feeder.bus_ids))
    start, end, site, slack = (
        buses[[feeder.layout.bus_index[bus] for bus in labels]]
        for labels in (
            feeder.branch_from,
            feeder.branch_to,
            feeder.gen_bus,
            feeder.layout.slack_buses,
        )
    )
    free = ~slack.any(axis=0)
    power = power_moved(feeder, solution)[:, None]
    drop = {k: 2 * f[z] / f["base_mva"][:, None] for k, z in ("pr", "qx")}
    rise = end - start / f["tap"][:, :, None] ** 2  # [scenario, branch, bus]
    v, floor, ceiling = (x * abs(x) for x in (s["voltage"], f["v_min"], f["v_max"]))
    v_size = np.maximum(abs(v).max(axis=1, keepdims=True), 1.0)
    apparent = np.hypot(s["p_flow"], s["q_flow"])

    falls = drop["p"] * s["p_flow"] + drop["q"] * s["q_flow"]
    broken = [
        abs(np.einsum("sbi,si->sb", rise, v) + falls) / v_size,
        abs(s["voltage"] @ slack.T - f["v_slack"].reshape(len(v), -1)),
        np.maximum(floor - v, v - ceiling)[:, free] / v_size,
        (apparent - f["flow_limit"]) / power,
    ]

    def waste(slope: Any, value: Any, low: Any, high: Any, reach: Any) -> Any:
        """What moving downhill would save, as far as the bound or `reach` allows."""
        room = np.where(slope > 0, value - low, high - value)
        return abs(slope) * np.clip(room, 0.0, reach)

    band = (s["voltage_price"] / (2 * abs(s["voltage"])))[:, free]
    square = np.where(np.isnan(rise), end - start, rise)[:, :, free]  # regular, despite a NaN tap
    nu = np.linalg.solve(square.mT, band[..., None])[..., 0]
    wastes = [waste(band, v[:, free], floor[:, free], ceiling[:, free], v_size)]
    theta, cost = {}, f["fixed_cost"]
    for k, name in [("p", "gen_cost"), ("q", "reactive_cost")]:
        output, low, high, price = s[f"{k}_gen"], f[f"{k}_min"], f[f"{k}_max"], s[f"price_{k}"]
        supply = output @ site + s[f"{k}_flow"] @ (end - start)
        broken.append(abs(supply - f[f"{k}_demand"]) / power)
        broken.append(np.maximum(low - output, output - high) / power)
        slope = f[name] + 2 * f[f"{name}_quadratic"] * output - price @ site.T
        wastes.append(waste(slope, output, low, high, power))
        theta[k] = price @ (end - start).T - drop[k] * nu
        cost = cost + (output * (f[name] + f[f"{name}_quadratic"] * output)).sum(axis=1)
    size, limit = np.hypot(theta["p"], theta["q"]), np.minimum(f["flow_limit"], apparent + power)
    wastes.append(abs(limit * size - theta["p"] * s["p_flow"] - theta["q"] * s["q_flow"]))
    wastes.append(limit * abs(s["flow_price"] - size))
    wastes.append(abs(cost - s["cost"])[:, None])

    price = np.maximum(dearest_offer(feeder), np.hypot(s["price_p"], s["price_q"]).max(axis=1))
    gap = np.concatenate(wastes, axis=1).sum(axis=1) / (power[:, 0] * price)
    return Errors(np.concatenate(broken, axis=1).max(axis=1), gap)


def power_moved(feeder: Feeder, solution: Solution) -> NDArray[np.float64]:
    """Demand plus generation, or a thousandth of the smallest generator if that is more."""
    parts = feeder.p_demand, feeder.q_demand, solution.p_gen, solution.q_gen
    width = np.asarray(feeder.p_max - feeder.p_min)
    smallest = np.min(width, axis=-1, where=width > 0, initial=1.0)
    return np.maximum(sum(np.abs(part).sum(axis=-1) for part in parts), 1e-3 * smallest)


def dearest_offer(feeder: Feeder) -> NDArray[np.float64]:
    """The largest linear cost, or 1 where everything is free."""
    dearest = np.maximum(np.abs(feeder.gen_cost), np.abs(feeder.reactive_cost)).max(axis=-1)
    return np.where(dearest > 0, dearest, 1.0)


def cost_scale(feeder: Feeder) -> NDArray[np.float64]:
    """What `smoothing` is a share of, as docs/layer.md defines it. Little demand counts as 1 kW."""
    f = {name: np.asarray(value) for name, value in feeder.broadcast().numbers().items()}
    power = np.zeros(feeder.batch_shape)
    for k in "pq":
        forced = np.clip(0.0, f[f"{k}_min"], f[f"{k}_max"])
        power += abs(f[f"{k}_demand"]).sum(axis=-1) + abs(forced).sum(axis=-1)
    power = np.maximum(power, 1e-3)
    square = np.zeros(feeder.batch_shape)
    for name in ("gen_cost", "reactive_cost"):
        rise = 2 * f[f"{name}_quadratic"] * power[..., None]
        square += np.mean(f[name] ** 2 + rise**2, axis=-1)
    return power * np.sqrt(square)
