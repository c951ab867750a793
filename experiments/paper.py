"""The experiment of Bose, Chen and Zhang on case141, with the path bound added.

python -m experiments.paper [--seed S] [--steps N] [--out DIR]
"""

import argparse
import itertools
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

import ldfjax
from ldfjax import Feeder
from ldfjax.cli import console, options, outputs
from ldfjax.files import publish_directory
from ldfjax.plots import plot_feeder, save_figure
from ldfjax.plots.style import BLUE, GREEN, GREY, ORANGE, styled_figure
from ldfjax.pricing import CongestionBounds, binding_limits
from ldfjax.pricing.bounds import count_below

GENERATORS, P_MAX, Q_MAX = 25, 0.654, 0.27  # the paper's limits, in MW and MVAr
SUBSTATION_COST = 1.5  # the generators' costs lie between 0 and 1
BRANCHES, BUS = [15, 17], 20  # the 16th and 18th rows of the case file, and a bus's label
LOWEST_SHARE = 0.75
# A rating of exactly the free flow would leave the prices non-unique, and one of 0 as well.
MARGIN, SMALLEST_RATING = 1.001, 1e-3
VARIANTS = {"paper": 0.0, "reactive": 0.2}  # the cost of each generator's q², per MVAr²h


def draw_generators(seed: int) -> Feeder:
    """case141 with generators at random buses, which lose their demand, and with no ratings."""
    case, rng = ldfjax.load("case141"), np.random.default_rng(seed)
    buses = np.sort(rng.choice(case.bus_ids[1:], GENERATORS, replace=False))
    keeps_demand = ~np.isin(case.bus_ids, buses)
    return case.replace(
        p_demand=np.asarray(case.p_demand) * keeps_demand,
        q_demand=np.asarray(case.q_demand) * keeps_demand,
        gen_cost=SUBSTATION_COST,
    ).add_generator(buses, cost=rng.random(GENERATORS), p_max=P_MAX, q_min=-Q_MAX, q_max=Q_MAX)


def tighten(feeder: Feeder, shares: NDArray[np.float64]) -> Feeder:
    """Rate each line above a generator at its free flow, and the two branches at shares of that."""
    free = jax.device_get(ldfjax.solve(feeder))
    rating = np.maximum(MARGIN * np.hypot(free.p_flow, free.q_flow), SMALLEST_RATING)
    above_a_generator = count_below(feeder.tree, feeder.tree.gen_bus) > 0
    limits = np.tile(np.where(above_a_generator, rating, np.inf), (len(shares), 1))
    limits[:, BRANCHES] = shares[:, None] * rating[BRANCHES]
    return feeder.replace(flow_limit=limits)


def objection(feeder: Feeder, shares: NDArray[np.float64]) -> str | None:
    """Why the recipe cannot be followed with these generators. It never looks at a bound."""
    if BUS in feeder.gen_bus:
        return f"bus {BUS} is not a load bus"
    for name, cost in VARIANTS.items():
        steps = tighten(feeder.replace(reactive_cost_quadratic=cost), shares)
        solution = ldfjax.solve(steps)
        if not np.all(solution.ok):
            return f"the {name} variant becomes infeasible"
        if not np.asarray(binding_limits(steps, solution).lines)[:, BRANCHES].any():
            return f"the {name} variant never congests"
    return None


def choose_feeder(seed: int | None, shares: NDArray[np.float64]) -> Feeder:
    """Take the given seed, or else the first from 0 that the recipe can be followed with."""
    for candidate in itertools.count() if seed is None else [seed]:
        feeder = draw_generators(candidate)
        reason = objection(feeder, shares)
        console.say(f"Seed {candidate}: {reason or 'taken'}.")
        if reason is None:
            return feeder
    raise ldfjax.InputError("Choose another seed, or leave --seed out.")


def draw_panels(shares: NDArray[np.float64], bounds: CongestionBounds, bus: int) -> Figure:
    percent, unproven = 100 * shares, bounds.binding.any(axis=1) & ~bounds.theorem1_applies
    with styled_figure(11.0, 3.3) as figure:
        real, reactive, both = figure.subplots(1, 3, sharex=True)
        for ax, name, unit, change, path in [
            (real, "Real", "MWh", bounds.change_p[:, bus], bounds.path_p[:, bus]),
            (reactive, "Reactive", "MVArh", bounds.change_q[:, bus], bounds.path_q[:, bus]),
        ]:
            ax.fill_between(percent, -path, path, color=GREEN, alpha=0.15, lw=0, label="Path bound")
            ax.plot(percent, -change, ".-", color=BLUE, label="Change in C_load")
            ax.set(title=f"{name} marginal cost at bus {BUS}", ylabel=f"Per {unit}")
        both.plot(percent, bounds.theorem1, color=ORANGE, label="Theorem 1")
        if unproven.any():
            both.plot(percent[unproven], bounds.theorem1[unproven], "x", c=GREY, label="Unproven")
        both.plot(percent, bounds.path_p[:, bus], color=GREEN, label="Path bound")
        both.plot(percent, abs(bounds.change_p[:, bus]), ".", color=BLUE, label="Real change")
        both.set(title="The bounds", ylabel="Per MWh")
        real.invert_xaxis()
        for ax in (real, reactive, both):
            ax.legend(loc="upper left")
            ax.set_ylim(top=1.4 * ax.get_ylim()[1])  # room for the legend
        figure.supxlabel("Rating of branches 16 and 18, in % of the original", size=9)
        return figure


def report(name: str, shares: NDArray[np.float64], bounds: CongestionBounds, bus: int) -> None:
    numbers = bounds.change_p, bounds.change_q, bounds.path_p, bounds.path_q
    columns = ["Rating", "Lines\nbinding", "Real\nchange", "Reactive\nchange", "Path,\nreal"]
    columns += ["Path,\nreactive", "Theorem 1", "K", "Theorem 1\nproven", "Prices\nunique"]
    rows = [
        [
            f"{share:.0%}",
            bounds.binding[step].sum(),
            *(console.number(values[step, bus], 4) for values in numbers),
            console.number(bounds.theorem1[step], 4),
            console.number(bounds.k[step], 1),
            "yes" if bounds.theorem1_applies[step] else "no",
            "yes" if bounds.unique[step, bus] else "no",
        ]
        for step, share in enumerate(shares)
    ]
    console.table(columns, rows, title=f"The {name} variant: prices at bus {BUS}")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, help="default: the first that fits the recipe")
    parser.add_argument("--steps", type=options.positive_integer, default=25)
    outputs.add_out(parser, "where the figures go")
    parser.set_defaults(out=Path("results/paper"))
    args = parser.parse_args(argv)
    names = [f"{name}-{part}.png" for name in VARIANTS for part in ("topology", "panels")]
    with publish_directory(args.out, names, overwrite=args.overwrite) as folder:
        draw(args.seed, args.steps, folder)
    console.say(f"\nThe figures are in {args.out}.")


def draw(seed: int | None, count: int, folder: Path) -> None:
    shares = np.linspace(1, LOWEST_SHARE, count + 1)
    feeder = choose_feeder(seed, shares)
    bus = feeder.layout.bus_index[BUS]
    for name, cost in VARIANTS.items():
        steps = tighten(feeder.replace(reactive_cost_quadratic=cost), shares)
        bounds = jax.device_get(ldfjax.congestion_bounds(steps))
        report(name, shares, bounds, bus)
        topology = plot_feeder(
            feeder,
            values=bounds.congested.price_p[-1],
            marked=np.isin(np.arange(len(feeder.branch_ids)), BRANCHES),
            marked_label="Branches 16 and 18",
            title=f"case141 with {GENERATORS} generators, and two ratings at {LOWEST_SHARE:.0%}",
        )
        for part, figure in [("topology", topology), ("panels", draw_panels(shares, bounds, bus))]:
            save_figure(figure, folder / f"{name}-{part}.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
