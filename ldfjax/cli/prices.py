"""`ldfjax prices`: prices, their parts, and the limits that cause them."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ldfjax
from ldfjax.cli import console, failures, options, price_tables
from ldfjax.cli.price_tables import Priced
from ldfjax.errors import listing
from ldfjax.io import results
from ldfjax.layer import Solution
from ldfjax.network import Feeder
from ldfjax.network.labels import locate
from ldfjax.pricing import Binding, PriceComponents, binding_limits, price_components

# The first set that XLA knows is used.
_QUICK_COMPILATION: list[dict[str, Any]] = [
    {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
    {"xla_backend_optimization_level": 0},
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_feeder(parser)
    options.add_scenarios(parser)
    options.add_shed_load(parser)
    parser.add_argument(
        "--bus", help="trace this bus's prices to single limits (default: the most affected)"
    )
    options.add_all(parser)
    options.add_out(parser, "write CSV tables, results.json and a picture there")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    paths = options.output_paths(args, *results.FILES, "prices.png") if args.out else []
    scenarios = options.load_scenarios(args)
    feeder, labels = scenarios.feeder, scenarios.labels
    bus = None if args.bus is None else locate(feeder.layout, "p_demand", args.bus)
    with console.progress("Solving (the first run ever also compiles the solver)"):
        solution, (parts, binding) = jax.device_get(_solve_and_explain(feeder))
    priced = Priced(scenarios, solution, parts, binding)

    if np.any(solution.ok) and paths:  # first, so that a closed pipe loses nothing
        with console.progress(f"Writing to {args.out}"):
            results.save_results(
                feeder,
                solution,
                args.out,
                components=parts,
                labels=labels,
                overwrite=args.overwrite,
            )
            _draw(priced, Path(args.feeder).name, paths[-1], overwrite=args.overwrite)
    if args.json:
        console.print_json(results.to_record(feeder, solution, components=parts, labels=labels))
    elif np.any(solution.ok):
        console.say(f"{args.feeder}: {options.size_of(feeder)}", style="bold")
        price_tables.show(priced, bus=bus, most=None if args.all else console.MOST_ROWS)
    if np.any(solution.ok) and paths:
        console.note(f"\nWrote {listing(path.name for path in paths)} in {args.out}.")
    failures.require_solved(feeder, solution.status, labels)
    return 0


def _solve_and_explain(feeder: Feeder) -> tuple[Solution, tuple[PriceComponents, Binding]]:
    # JAX keeps no program on disk that calls the CPU kernel, so this one compiles at every run.
    lowered = jax.jit(ldfjax.solve).lower(feeder)
    with ThreadPoolExecutor(1) as pool:
        solve = pool.submit(_compile_quickly, lowered)
        explain = _explain.lower(feeder, lowered.out_info).compile()
    solution = solve.result()(feeder)
    return solution, explain(feeder, solution)


def _compile_quickly(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """The kernel does the work, and optimising the conversions around it would only cost time."""
    for quick in _QUICK_COMPILATION if jax.default_backend() == "cpu" else []:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(quick)
    return lowered.compile()


@jax.jit
def _explain(feeder: Feeder, solution: Solution) -> tuple[PriceComponents, Binding]:
    return price_components(feeder, solution), binding_limits(feeder, solution)


def _draw(priced: Priced, name: str, path: Path, *, overwrite: bool) -> None:
    from ldfjax.plots import plot_feeder, save_figure

    feeder = priced.scenarios.feeder
    several = bool(feeder.batch_shape)
    figure = plot_feeder(
        feeder,
        values=priced.mean(priced.solution.price_p),
        label="Mean price per MWh" if several else "Price per MWh",
        marked=priced.mean(priced.binding.lines) > 0,
        marked_label="Congested in some scenario" if several else "Congested line",
        title=name,
    )
    save_figure(figure, path, overwrite=overwrite)
