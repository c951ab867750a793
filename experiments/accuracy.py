"""When the linear model is enough: its gap to the AC model, as tables in Markdown."""

import argparse
import logging
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import ldfjax
from experiments.audit import TOLERANCE
from experiments.audit_instances import FEEDERS, draw_instances
from experiments.benchmark.measure import Rows, print_table
from experiments.benchmark.workload import STANDARD, standard_scenarios
from ldfjax import Feeder, Solution
from ldfjax.cli.options import positive_integer
from ldfjax.pricing import binding_limits
from ldfjax.pricing.binding import price_scale

GRID_PRICE = 50.0
# A limit counts as broken beyond these.
VOLTAGE_MARGIN = 1e-4  # pu
RATING_MARGIN = 1e-3  # of the rating


def from_pandapower(name: str, *arguments: Any) -> Feeder:
    import pandapower.networks

    return supplied_by_the_grid(getattr(pandapower.networks, name)(*arguments))


def from_simbench(code: str) -> Feeder:
    import simbench

    return supplied_by_the_grid(simbench.get_simbench_net(code))


def supplied_by_the_grid(net: Any) -> Feeder:
    """A power flow case with one price, and no limit that could bind."""
    net.sgen["controllable"] = False
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1e3, 1e3, -1e3, 1e3
    return ldfjax.load(net).replace(gen_cost=GRID_PRICE, v_min=0.8, v_max=1.2, flow_limit=np.inf)


NETS: dict[str, Callable[[], Feeder]] = {
    **{name: partial(ldfjax.load, name) for name in ("case33bw", "case69", *STANDARD)},
    "CIGRE MV": partial(from_pandapower, "create_cigre_network_mv", "pv_wind"),
    "CIGRE LV": partial(from_pandapower, "create_cigre_network_lv"),
    "Kerber Dorfnetz": partial(from_pandapower, "create_kerber_dorfnetz"),
    "mv_oberrhein": partial(from_pandapower, "mv_oberrhein"),
    "SimBench MV rural": partial(from_simbench, "1-MV-rural--0-sw"),
}


def both_models(feeder: Feeder) -> tuple[Solution, Solution, Any]:
    """The linear optimum, the AC optimum, and the AC power flow at the linear dispatch."""
    linear, exact = (ldfjax.solve(feeder, model=model) for model in ("linear", "ac"))
    state = ldfjax.power_flow(feeder, linear.p_gen, linear.q_gen, model="ac")
    return jax.device_get((linear, exact, state))


def price_gaps(linear: Solution, exact: Solution) -> NDArray[np.float64]:
    """Per bus, as a share of the scenario's mean AC price."""
    return np.abs(linear.price_p - exact.price_p) / np.abs(exact.price_p).mean(-1, keepdims=True)


def feeders(args: argparse.Namespace) -> None:
    def row(name: str) -> list[str]:
        feeder = NETS[name]()
        linear, exact, state = both_models(feeder)
        flow, true_flow = (at.p_flow + 1j * at.q_flow for at in (linear, state))
        prices = price_gaps(linear, exact)
        return [
            name,
            str(len(feeder.bus_ids)),
            f"{1e3 * exact.losses:.1f}",
            f"{exact.voltage.min():.3f}",
            f"{abs(linear.voltage - state.voltage).max():.4f}",
            f"{abs(flow - true_flow).max() / abs(true_flow).max():.1%}",
            f"{prices.mean():.1%}",
            f"{prices.max():.1%}",
        ]

    header = ["Feeder", "Buses", "Losses, kW", "Lowest voltage", "Voltage gap", "Flow gap"]
    print_table([*header, "Mean price gap", "Worst price gap"], map(row, args.only or NETS))


def scenarios(args: argparse.Namespace) -> None:
    header = ["What binds in the linear answer", "Scenarios", "Breaks a limit in AC"]
    header += ["Worst voltage, pu", "Worst overload", "Mean price gap", "Worst bus's gap"]
    rows = (row for name in args.only or STANDARD for row in _by_what_binds(name, args.count))
    print_table(header, rows)


def _by_what_binds(name: str, count: int) -> Rows:
    feeder = standard_scenarios(name, count)
    linear, exact, state = both_models(feeder)
    binds = jax.device_get(binding_limits(feeder, linear))
    floor, ceiling = ((binds.voltages & (s * linear.voltage_price > 0)).any(-1) for s in (1, -1))
    line = binds.lines.any(axis=-1)
    groups = {
        "nothing": ~(floor | ceiling | line),
        "lines alone": line & ~(floor | ceiling),
        "a voltage ceiling": ceiling & ~floor,
        "a voltage floor": floor,
    }
    outside, overload = abs(state.voltage_violation).max(axis=-1), state.loading.max(axis=-1) - 1
    breaks = (outside > VOLTAGE_MARGIN) | (overload > RATING_MARGIN)
    prices = price_gaps(linear, exact)
    for label, group in groups.items():
        if (chosen := group & linear.ok & exact.ok).any():
            yield [
                f"{name}: {label}",
                f"{chosen.sum():,}",
                f"{breaks[chosen].mean():.1%}",
                f"{outside[chosen].max():.4f}",
                f"{max(overload[chosen].max(), 0):.1%}",
                _typical_and_high(prices[chosen].mean(axis=-1)),
                _typical_and_high(prices[chosen].max(axis=-1)),
            ]
    if (lost := linear.ok & ~exact.ok).any():
        yield [f"{name}: solved in the linear model only", f"{lost.sum():,}", *[""] * 5]


def bounds(args: argparse.Namespace) -> None:
    header = ["Feeder", "Instances", "Theorem 1 holds", "Instances", "Path bound holds"]
    rows = (_bounds_on(name, args.count) for name in args.only or FEEDERS)
    print_table([*header, "Exceeded by", "At most"], rows)


def _bounds_on(name: str, count: int) -> list[str]:
    """Both bounds on AC prices, wherever they are proven for the same instance's linear prices."""
    feeder, rng = FEEDERS[name](), np.random.default_rng(0)
    excess: dict[str, list[float]] = {"theorem1": [], "path": []}
    for tight_voltage in (False, True):
        drawn = draw_instances(feeder, count // 2, rng, tight_voltage=tight_voltage)
        linear = jax.device_get(ldfjax.congestion_bounds(drawn))
        ac = jax.device_get(ldfjax.congestion_bounds(drawn, model="ac", unproven=True))
        change, scale = np.abs([ac.change_p, ac.change_q]), np.asarray(price_scale(drawn))
        congested = ac.ok & ac.binding.any(axis=-1)
        for kind, bound, claimed in [
            ("theorem1", ac.theorem1[:, None], linear.theorem1_applies & ~ac.voltage_binds),
            ("path", np.array([ac.path_p, ac.path_q]), linear.path_applies),
        ]:
            excess[kind].extend(((change - bound).max(axis=(0, 2)) / scale)[congested & claimed])
    row = [name]
    for found in map(np.array, excess.values()):
        row += [f"{len(found):,}", f"{np.mean(found <= TOLERANCE):.1%}"]
    over = [value for value in excess["path"] if value > TOLERANCE] or [0.0]
    return [*row, _typical_and_high(over), f"{max(over):.1%}"]


def _typical_and_high(shares: Any) -> str:
    return "{:.1%} ({:.1%})".format(*np.quantile(shares, [0.5, 0.95]))


TABLES = {table.__name__: table for table in (feeders, scenarios, bounds)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.accuracy", description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("--only", nargs="+", metavar="FEEDER", help="some of the table's feeders")
    parser.add_argument("--count", type=positive_integer, default=2000, help="draws per feeder")
    args = parser.parse_args(argv)

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter(
            "ignore"
        )  # those of load concern limits and costs, which are replaced
        TABLES[args.table](args)


if __name__ == "__main__":
    main()
