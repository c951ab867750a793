"""Plan the lines of a SimBench grid over its whole year of 35,136 quarter-hours.

The grid and its 2016 profiles are SimBench's (https://simbench.de; University of Kassel, TU
Dortmund, RWTH Aachen and Fraunhofer IEE; Open Database License), through the optional `simbench`
package. Every price and the growth below are this study's own assumptions. Storage is left out,
because each quarter-hour is solved alone.

    python -m experiments.planning_study
"""

import argparse
import resource
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import simbench

import ldfjax
from ldfjax.files import refuse_to_overwrite
from ldfjax.io.writing import write_json
from ldfjax.network import Feeder
from ldfjax.planning import Plan, upgrade_lines
from ldfjax.plots import save_figure
from ldfjax.plots.planning import plot_upgrades

HOURS_PER_YEAR = 8784
IMPORT_PRICE, EXPORT_PRICE, SHED_PRICE = 100.0, 60.0, 5000.0  # € per MWh
LINE_COST, TRANSFORMER_COST = 1500.0, 3000.0  # € a year per MVA and km, and per MVA
VOLTAGE_BAND = 0.9, 1.1  # wider than SimBench's, which counts on tap changers that act


def year_of(net: Any, *, demand_growth: float, generation_growth: float, every: int) -> Feeder:
    """A scenario for each `every`-th quarter-hour. Generation is free, and may be curtailed."""
    net.storage["in_service"] = False
    with warnings.catch_warnings(action="ignore", category=ldfjax.InputWarning):
        feeder = ldfjax.load(net)  # it warns that the grid has no costs; they are set below
    profiles = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)

    load_at = np.eye(len(feeder.bus_ids))[[feeder.layout.bus_index[bus] for bus in net.load.bus]]
    demand = {}
    for field, column in [("p_demand", "p_mw"), ("q_demand", "q_mvar")]:
        loads = demand_growth * profiles["load", column].to_numpy()[::every]
        # The feeder's demand holds the rated loads, and also cable charging and iron losses.
        demand[field] = getattr(feeder, field) + (loads - net.load[column].to_numpy()) @ load_at

    available = generation_growth * profiles["sgen", "p_mw"].to_numpy()[::every]
    plants = [feeder.gen_ids.index(f"sgen {index}") for index in net.sgen.index]
    p_max = np.full((len(available), len(feeder.gen_ids)), np.inf)
    p_max[:, plants] = np.maximum(available, 0)
    is_grid = np.isinf(p_max[0])
    year = feeder.replace(
        **demand,
        p_min=0.0,
        p_max=p_max,
        gen_cost=np.where(is_grid, IMPORT_PRICE, 0.0),
        v_min=VOLTAGE_BAND[0],
        v_max=VOLTAGE_BAND[1],
    )
    return year.add_generator(
        feeder.layout.slack_buses[0], cost=EXPORT_PRICE, p_min=-np.inf, p_max=0.0, label="export"
    )


def upgrade_costs(net: Any, feeder: Feeder) -> np.ndarray:
    """Per MVA and hour. Lines have whole numbers for labels; switches have no rating."""
    yearly = [
        LINE_COST * net.line.length_km[label] if isinstance(label, int) else TRANSFORMER_COST
        for label in feeder.branch_ids
    ]
    return np.array(yearly) / HOURS_PER_YEAR


def summarise(plan: Plan, count: int) -> dict[str, float]:
    year = HOURS_PER_YEAR
    return {
        "scenarios": count,
        "scenarios failed": len(plan.failed),
        "branches upgraded": np.count_nonzero(plan.added_capacity),
        "MVA added": plan.added_capacity.sum(),
        "investment, € a year": year * plan.investment,
        "saving, € a year": year * plan.saving,
        "gap, € a year": year * plan.gap,
        "gap, % of the saving": 100 * plan.gap / max(plan.saving, plan.gap),
        "MWh shed before": year * plan.before.shed,
        "MWh shed after": year * plan.after.shed,
        "scenarios that shed before": len(plan.before.overloaded),
        "scenarios that shed after": len(plan.after.overloaded),
        "full passes": plan.passes,
    }


def main(argv: Sequence[str] | None = None) -> Plan:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--grid", default="1-MV-rural--2-sw", help="a radial SimBench code")
    parser.add_argument("--demand-growth", type=float, default=4.0)
    parser.add_argument("--generation-growth", type=float, default=2.0)
    parser.add_argument("--every", type=int, default=1, help="take each n-th quarter-hour")
    parser.add_argument("--out", type=Path, default=Path("results/planning_study"))
    parser.add_argument("--overwrite", action="store_true")
    args = parser.parse_args(argv)
    record, figure = args.out / "study.json", args.out / "plan.png"
    if not args.overwrite:
        refuse_to_overwrite(record, figure)

    started = time.perf_counter()
    net = simbench.get_simbench_net(args.grid)
    growth = {"demand_growth": args.demand_growth, "generation_growth": args.generation_growth}
    year = year_of(net, **growth, every=args.every)
    loaded = time.perf_counter()
    plan = upgrade_lines(year, upgrade_costs(net, year), shed_price=SHED_PRICE)

    summary = summarise(plan, *year.batch_shape) | {
        "seconds to load": loaded - started,
        "seconds to plan": time.perf_counter() - loaded,
        "peak memory, GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
    }
    print(f"{args.grid}: {year}")
    for name, value in summary.items():
        print(f"{name:>28}  {value:,.{0 if value == round(value) or abs(value) > 100 else 4}f}")
    upgrades = dict(zip(year.branch_ids, plan.added_capacity, strict=True))
    results = {"format": "ldfjax-planning-study", "version": 1, "grid": args.grid, **growth}
    write_json(results | summary | {"added_capacity": upgrades}, record, overwrite=args.overwrite)
    save_figure(plot_upgrades(year, plan), figure, overwrite=args.overwrite)
    return plan


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    try:
        main()
    except ldfjax.InputError as error:
        raise SystemExit(f"Error: {error}") from None
