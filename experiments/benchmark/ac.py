"""The benchmark's tables on the AC model. Each function's docstring is its table's title."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.benchmark.measure import Rows, best_times_in_turn, figure, print_table, spread
from experiments.benchmark.moreau_batch import MoreauBatch
from experiments.benchmark.workload import STANDARD, standard_scenarios
from experiments.oracle.inputs import scenarios
from ldfjax import Feeder

_FLOW_OUTPUTS = "voltage", "p_flow", "q_flow", "p_loss", "loading"  # as the peer is asked for
_IPOPT_SCENARIOS = 32
_IPOPT_OPTIONS = {"mehrotra_algorithm": "yes"}  # nearly twice as fast here as its defaults


def ac(args: Namespace) -> None:
    """The AC model"""
    header = ["", "ms", "Time over our AC solve's", "Cost differs by", "Prices differ by"]
    print_table(header, (row for name in STANDARD for row in _ac_rows(name, args)))


def _ac_rows(name: str, args: Namespace) -> Rows:
    feeder = _solvable(name, args.scenarios)
    exact, linear = (
        partial(jax.jit(partial(ldfjax.solve, model=model, backend=args.backends[0])), feeder)
        for model in ("ac", "linear")
    )
    calls: dict[str, Callable[[], Any]] = {
        "ldfjax, AC": exact,
        "ldfjax, linear": linear,
        "Moreau, cone relaxation": MoreauBatch.of(feeder, relaxed=True).solve,
        "IPOPT, one core": _ipopt(feeder.select(slice(_IPOPT_SCENARIOS))),
    }
    timed = best_times_in_turn(list(calls.values()), args.seconds)
    (base, ours), dearest = jax.device_get(timed[0]), np.max(feeder.gen_cost)
    for label, (best, found) in zip(calls, timed, strict=True):
        count = len(found.cost)
        cost = abs(found.cost - ours.cost[:count]) / abs(ours.cost).mean()
        price = abs(found.price_p - ours.price_p[:count]).max(axis=1) / dearest
        times = figure(1e3 * best / count), f"{figure(best / count / (base / args.scenarios))}×"
        gaps = ("", "") if calls[label] is exact else (spread(cost), spread(price))
        yield [f"{name}: {label}", *times, *gaps]


def _solvable(name: str, count: int) -> Feeder:
    """The first scenarios of a standard workload that have an AC solution."""
    drawn = standard_scenarios(name, 2 * count + 8)
    return drawn.select(np.flatnonzero(ldfjax.solve(drawn, model="ac").ok)[:count])


def _ipopt(feeder: Feeder) -> Callable[[], Any]:
    from experiments.oracle.polar import program_for, units

    each = scenarios(feeder)
    program = program_for(each[0], _IPOPT_OPTIONS)
    arguments = [program.arguments(one) for one in each]
    power, price = np.array([units(one) for one in each]).T

    def solve() -> SimpleNamespace:
        found = [program.ipopt(**one) for one in arguments]
        cost = np.array([float(one["f"]) for one in found]) * price * power
        balances = np.array([one["lam_g"].full()[: len(feeder.bus_ids), 0] for one in found])
        return SimpleNamespace(cost=cost, price_p=balances * price[:, None])

    return solve


def flow(args: Namespace) -> None:
    """The exact power flow"""
    header = ["", "µs", "Time over ours", "Voltages differ by, pu"]
    counts = args.scenarios, 16 * args.scenarios
    print_table(header, (row for n in STANDARD for c in counts for row in _flow_rows(n, c, args)))


def _flow_rows(name: str, count: int, args: Namespace) -> Rows:
    feeder = _solvable(name, count)
    dispatch = ldfjax.solve(feeder, model="ac")
    ours = jax.jit(partial(ldfjax.power_flow, model="ac", backend=args.backends[0]))
    given = feeder, dispatch.p_gen, dispatch.q_gen
    alike = jax.jit(lambda *given: attrgetter(*_FLOW_OUTPUTS)(ours(*given)))
    theirs = _power_grid_model(feeder, dispatch)
    calls: dict[str, Callable[[], Any]] = {
        "ldfjax, the same outputs": lambda: alike(*given)[0],
        "ldfjax, every output": lambda: ours(*given).voltage,
        "power-grid-model, Newton-Raphson": partial(theirs, "newton_raphson"),
        "power-grid-model, iterative current": partial(theirs, "iterative_current"),
    }
    timed = best_times_in_turn(list(calls.values()), args.seconds / 2)
    base, voltage = timed[0]
    for label, (best, found) in zip(calls, timed, strict=True):
        gap = "" if found is voltage else f"{np.max(abs(found - voltage)):.0e}"
        times = figure(1e6 * best / count), f"{figure(best / base)}×"
        yield [f"{name}, {count:,} scenarios: {label}", *times, gap]


def _power_grid_model(feeder: Feeder, dispatch: ldfjax.Solution) -> Callable[[str], Any]:
    """A batch calculation that returns voltages, for one substation and no taps or shunts."""
    from power_grid_model import PowerGridModel, initialize_array

    (f, dispatch), tree, volts = jax.device_get((feeder, dispatch)), feeder.tree, 1e4
    buses, ohms = np.arange(len(f.bus_ids)), volts**2 / (1e6 * f.base_mva)
    site = np.eye(len(buses))[tree.gen_bus]
    site[0] = 0.0  # the source takes the place of the substation's generator
    net = 1e6 * (f.p_demand + 1j * f.q_demand - (dispatch.p_gen + 1j * dispatch.q_gen) @ site)
    loaded = np.flatnonzero((net != 0).any(axis=0))

    def table(kind: str, first_id: int, count: int, **columns: Any) -> Any:
        rows = initialize_array("input", kind, count)
        for name, column in {"id": first_id + np.arange(count), **columns}.items():
            rows[name] = column
        return rows

    ends = {
        "from_node": tree.upstream,
        "to_node": tree.downstream,
        "from_status": 1,
        "to_status": 1,
    }
    grid = {
        "node": table("node", 0, len(buses), u_rated=volts),
        "line": table("line", 10_000, len(f.r), **ends, r1=f.r * ohms, x1=f.x * ohms, c1=0, tan1=0),
        "sym_load": table("sym_load", 20_000, len(loaded), node=loaded, status=1, type=0),
        "source": table("source", 30_000, 1, node=tree.roots, status=1, u_ref=f.v_slack, sk=1e20),
    }
    model, net = PowerGridModel(grid), net[:, loaded]
    loads = {"p_specified": net.real.copy(), "q_specified": net.imag.copy()}
    outputs: Any = {"node": ["u_pu"], "line": ["p_from", "q_from", "p_to", "loading"]}

    def calculate(method: str) -> Any:
        found: Any = model.calculate_power_flow(
            calculation_method=method,
            update_data={"sym_load": loads},
            threading=0,  # a thread for each core
            output_component_types=outputs,
        )
        return found["node"]["u_pu"]

    return calculate
