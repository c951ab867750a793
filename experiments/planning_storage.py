"""Size batteries on case69_solar over days of SimBench's year, beside one CVXPY program.

training/profiles.py credits the data.

    python -m experiments.planning_storage
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import ldfjax
from experiments.planning_program import size_storage_as_one_program
from ldfjax.planning import size_storage
from training.profiles import read_load_and_sun, under

SHED_PRICE = 1000.0
BATTERY: dict[str, Any] = {
    "power_cost": 0.5,
    "energy_cost": 1.0,
    "efficiency": 0.95,
    "wear_cost": 2.0,
    "max_energy": 2.0,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, nargs="+", default=[1, 12])
    parser.add_argument("--sites", type=int, nargs="+", default=[6, 24])
    args = parser.parse_args(argv)

    feeder = ldfjax.load("case69_solar")
    load, sun = (year.reshape(-1, 24) for year in read_load_and_sun())
    print("Days  Sites  Built     MW    MWh  Saving  Share of the best  Gap over saving  Passes")
    for count, sites in ((count, sites) for count in args.days for sites in args.sites):
        chosen = ((np.arange(count) + 0.5) / count * len(load)).astype(int)
        days = under(feeder, load[chosen], sun[chosen])
        buses = np.linspace(4, 69, sites).round().astype(int).tolist()
        plan = size_storage(days, buses, **BATTERY, shed_price=SHED_PRICE)
        best = size_storage_as_one_program(days.with_load_shedding(SHED_PRICE), buses, **BATTERY)
        power, energy = plan.storage.power, plan.storage.energy
        print(
            f"{count:4} {sites:6} {np.count_nonzero(power):6} {power.sum():6.2f} "
            f"{energy.sum():6.2f} {plan.saving:7.3f} "
            f"{plan.saving / (plan.before.cost - best.objective):18.2%} "
            f"{plan.gap / plan.saving:16.3%} {plan.passes:7}",
            flush=True,
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
