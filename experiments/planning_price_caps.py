"""Compare `cap_prices` with what a convex planner can do about the same caps.

The rival plans for least cost as if upgrades were cheaper than they are, with the mildest discount
that meets the cap. Both plans are then judged again on scenarios that neither has seen.

    python -m experiments.planning_price_caps
"""

import argparse
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np

import ldfjax
from ldfjax.network import Feeder
from ldfjax.planning import cap_prices, upgrade_lines

UPGRADE_COST, SHED_PRICE = 7.5, 1000.0
CAPS: list[tuple[Literal["spread", "bill"], float]] = [
    ("spread", 40.0),
    ("spread", 20.0),
    ("spread", 10.0),
    ("bill", 70.0),
    ("bill", 64.0),
]


def measure(scenarios: Feeder, added: np.ndarray) -> dict[str, float]:
    """Both measures, by exact solves."""
    upgraded = scenarios.replace(flow_limit=scenarios.flow_limit + added)
    demand = np.asarray(scenarios.p_demand)
    customers = demand.any(axis=0)
    price = np.asarray(ldfjax.solve(upgraded.with_load_shedding(SHED_PRICE)).price_p)[:, customers]
    bill = np.average(price, axis=0, weights=demand[:, customers])
    return {"spread": np.ptp(price.mean(axis=0)), "bill": bill.max()}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--feeder", default="case141_der")
    parser.add_argument("--scenarios", type=int, default=256)
    parser.add_argument("--discounts", type=int, default=30, help="how many the rival tries")
    parser.add_argument("--caps", type=int, default=len(CAPS), help="how many caps to try")
    parser.add_argument("--steps", type=int, default=60)
    args = parser.parse_args(argv)

    feeder = ldfjax.load(args.feeder)
    seen, unseen = (ldfjax.sample_scenarios(feeder, args.scenarios, seed=seed) for seed in (0, 1))
    rivals = [
        upgrade_lines(seen, share * UPGRADE_COST, shed_price=SHED_PRICE, steps=args.steps)
        for share in np.geomspace(0.1, 4, args.discounts)
    ]
    options = [(plan.added_capacity, measure(seen, plan.added_capacity)) for plan in rivals]

    print(f"{'cap':10} {'planner':18} {'investment':>10} {'lines':>5} {'value':>7} {'unseen':>7}")
    for name, cap in CAPS[: args.caps]:
        capped = cap_prices(
            seen, UPGRADE_COST, cap, measure=name, shed_price=SHED_PRICE, steps=args.steps
        )
        plans: dict[str, np.ndarray] = {"cap_prices": capped.added_capacity}
        if meeting := [added for added, values in options if values[name] <= cap]:
            plans["discounted convex"] = min(meeting, key=np.sum)
        for planner, added in plans.items():
            print(
                f"{name:6} {cap:3g} {planner:18} {UPGRADE_COST * added.sum():10.2f} "
                f"{np.count_nonzero(added):5} {measure(seen, added)[name]:7.2f} "
                f"{measure(unseen, added)[name]:7.2f}",
                flush=True,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
