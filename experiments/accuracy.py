"""How far the linear model is from pandapower's AC power flow and AC OPF, and why.

Each feeder is solved twice: as it is, and with its own losses added to its demand. What the second
solve removes of the gap is due to losses.

    python -m experiments.accuracy
"""

import argparse
import json
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandapower as pp
import pandapower.networks as networks
from jaxtyping import Array
from numpy.typing import NDArray

import ldfjax
from ldfjax import Feeder, Solution
from ldfjax.cli import console, options
from ldfjax.io.files import atomic_path

GRID_PRICE = 50.0
LOSS_ROUNDS = 8


class Gap(NamedTuple):
    """A linear solution against the AC one. Shares are in percent."""

    voltage_pu: float  # the worst bus
    flow_share: float  # the worst line, over the largest AC line flow
    mean_price_share: float  # the mean over buses, over the mean AC price
    worst_price_share: float  # the worst bus, likewise


def as_net(feeder: Feeder) -> Any:
    """The pandapower net of a feeder that has one substation, no taps and linear costs."""
    f, kv = jax.device_get(feeder), 10.0
    net = pp.create_empty_network(sn_mva=float(f.base_mva))
    buses, ohms = list(f.bus_ids), kv**2 / f.base_mva
    pp.create_buses(net, len(buses), kv, index=buses, min_vm_pu=f.v_min, max_vm_pu=f.v_max)
    pp.create_loads(net, buses, f.p_demand, f.q_demand)
    kiloamps = np.where(np.isinf(f.flow_limit), 0.0, f.flow_limit) / (np.sqrt(3) * kv)
    pp.create_lines_from_parameters(
        net, list(f.branch_from), list(f.branch_to), 1.0, f.r * ohms, f.x * ohms, 0.0, kiloamps,
        max_loading_percent=100.0,
    )  # fmt: skip
    for at, bus in enumerate(f.gen_bus):
        limits = {"min_p_mw": f.p_min[at], "max_p_mw": f.p_max[at]}
        limits |= {"min_q_mvar": f.q_min[at], "max_q_mvar": f.q_max[at]}
        if bus == f.slack_bus:
            table, index = "ext_grid", pp.create_ext_grid(net, bus, float(f.v_slack), **limits)
        else:
            table, index = "sgen", pp.create_sgen(net, bus, 0.0, controllable=True, **limits)
        pp.create_poly_cost(net, index, table, cp1_eur_per_mw=f.gen_cost[at])
    return net


def supplied_by_the_grid(net: Any) -> Any:
    """Give a power flow case the price and the wide limits that an OPF needs."""
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 1000.0
    net.ext_grid[["min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]] = -1e3, 1e3, -1e3, 1e3
    net.ext_grid["controllable"] = net.sgen["controllable"] = False
    net.trafo["shift_degree"] = 0.0  # it has no effect on a tree, and stalls the AC OPF
    for index in net.ext_grid.index:
        pp.create_poly_cost(net, index, "ext_grid", cp1_eur_per_mw=GRID_PRICE)
    return net


def simbench_rural() -> Any:
    import simbench

    return supplied_by_the_grid(simbench.get_simbench_net("1-MV-rural--0-sw"))


NETS: dict[str, Callable[[], Any]] = {
    "case33bw": lambda: as_net(ldfjax.load("case33bw")),
    "case69": lambda: as_net(ldfjax.load("case69")),
    "case141_der": lambda: as_net(ldfjax.load("case141_der")),
    "cigre_mv": lambda: supplied_by_the_grid(networks.create_cigre_network_mv("pv_wind")),
    "cigre_lv": lambda: supplied_by_the_grid(networks.create_cigre_network_lv()),
    "kerber_dorfnetz": lambda: supplied_by_the_grid(networks.create_kerber_dorfnetz()),
    "mv_oberrhein": lambda: supplied_by_the_grid(networks.mv_oberrhein()),
    "simbench_mv_rural": simbench_rural,
}


def solve_with_losses(feeder: Feeder) -> Solution:
    """Solve with half of each branch's loss as demand at each of its ends, to a fixed point.

    The flows are then those at the middle of each branch, for which the linear voltage equation
    is exact.
    """
    index = feeder.layout.bus_index
    start, end = (
        np.array([index[b] for b in ends]) for ends in (feeder.branch_from, feeder.branch_to)
    )

    def at_both_ends(loss: Array) -> Array:
        return jax.numpy.zeros_like(feeder.p_demand).at[start].add(loss / 2).at[end].add(loss / 2)

    def step(loss: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        p, q = feeder.p_demand + at_both_ends(loss[0]), feeder.q_demand + at_both_ends(loss[1])
        solution = ldfjax.solve(feeder.replace(p_demand=p, q_demand=q))
        arriving = (solution.p_flow - loss[0] / 2) ** 2 + (solution.q_flow - loss[1] / 2) ** 2
        current = arriving / solution.voltage[end] ** 2 / feeder.base_mva
        return (feeder.r * current, feeder.x * current), solution

    _, rounds = jax.lax.scan(step, (0 * feeder.r, 0 * feeder.x), length=LOSS_ROUNDS)
    return jax.tree.map(lambda field: field[-1], rounds)


@jax.jit
def marginal_prices_with_losses(feeder: Feeder) -> tuple[Array, Solution]:
    """The gradient of the cost through the losses too, and the solution."""

    def cost(p_demand: Array) -> tuple[Array, Solution]:
        solution = solve_with_losses(feeder.replace(p_demand=p_demand))
        return solution.cost, solution

    return jax.grad(cost, has_aux=True)(feeder.p_demand)


def gap(net: Any, feeder: Feeder, solution: Solution, prices: Any, ac_prices: NDArray[Any]) -> Gap:
    """Compare with the AC power flow at the solution's own dispatch, and with the AC prices."""
    if not solution.ok:
        raise RuntimeError(f"The linear model ended with {ldfjax.Status(int(solution.status))!r}.")
    for label, p, q in zip(feeder.gen_ids, solution.p_gen, solution.q_gen, strict=True):
        table, index = str(label).split()
        if table == "sgen":
            net.sgen.loc[int(index), ["p_mw", "q_mvar", "scaling"]] = p, q, 1.0
    pp.runpp(net, numba=False)
    voltage = net.res_bus.vm_pu[list(feeder.bus_ids)].to_numpy()
    lines = [at for at, label in enumerate(feeder.branch_ids) if isinstance(label, int)]
    ends = net.res_line.loc[[feeder.branch_ids[at] for at in lines]]
    middle = (ends.p_from_mw - ends.p_to_mw + 1j * (ends.q_from_mvar - ends.q_to_mvar)) / 2
    flow = np.asarray(solution.p_flow + 1j * solution.q_flow)[lines]
    price = 100 * np.abs(prices - ac_prices) / ac_prices.mean()
    return Gap(
        float(np.abs(solution.voltage - voltage).max()),
        float(100 * np.abs(flow - middle).max() / np.abs(middle).max()),
        float(price.mean()),
        float(price.max()),
    )


def compare(net: Any) -> dict[str, Any]:
    feeder = ldfjax.load(net)
    try:
        pp.runopp(net, init="pf", numba=False)
    except pp.OPFNotConverged:
        pp.runopp(net, init="flat", numba=False)
    ac_prices = net.res_bus.lam_p[list(feeder.bus_ids)].to_numpy()
    losses, lowest = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), net.res_bus.vm_pu.min()
    linear = jax.device_get(jax.jit(ldfjax.solve)(feeder))
    prices, lossy = jax.device_get(marginal_prices_with_losses(feeder))
    return {
        "buses": len(feeder.bus_ids),
        "loss_share": float(100 * losses / net.res_load.p_mw.sum()),
        "lowest_voltage_pu": float(lowest),
        "linear": gap(net, feeder, linear, linear.price_p, ac_prices)._asdict(),
        "with_losses": gap(net, feeder, lossy, prices, ac_prices)._asdict(),
    }


def report(results: dict[str, Any]) -> None:
    columns = [
        "Feeder",
        "Buses",
        "Losses %",
        "Lowest pu",
        "Voltage pu",
        "Flow %",
        "Price %",
        "Worst %",
    ]
    for model, title in [("linear", "The linear model"), ("with_losses", "With its losses added")]:
        rows = []
        for name, result in results.items():
            voltage, *shares = result[model].values()
            about = [
                result["buses"],
                f"{result['loss_share']:.1f}",
                f"{result['lowest_voltage_pu']:.3f}",
            ]
            rows.append([name, *about, f"{voltage:.5f}", *map(console.number, shares)])
        console.table(columns, rows, title=f"{title}, against AC")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeders", nargs="+", choices=NETS, default=list(NETS), metavar="NAME")
    options.add_out(parser, "where accuracy.json goes", default="results/accuracy")
    args = parser.parse_args(argv)
    [path] = options.output_paths(args, "accuracy.json")

    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the approximations that load reports are measured here
        results = {name: compare(NETS[name]()) for name in args.feeders}
    report(results)
    with atomic_path(path, overwrite=args.overwrite) as draft:
        draft.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
