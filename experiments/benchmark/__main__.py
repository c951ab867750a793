"""Time ldfjax beside its peers on this machine's device, and print the tables as Markdown."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

from experiments.benchmark import ac, days, linear, release, trees
from experiments.benchmark.measure import describe_machine
from ldfjax.cli.options import positive_integer, positive_number

SECTIONS = {
    section.__name__: section
    for section in (
        *(linear.standard, linear.solar, release.release),
        *(linear.batches, linear.sizes, linear.single, linear.scaling),
        *(ac.ac, ac.flow, days.days, days.year, days.fleets, trees.trees),
        *(linear.compiling, linear.command),
    )
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "tables",
        nargs="*",
        choices=[*SECTIONS, "all"],
        default="standard",
        help="which to measure (default: standard)",
    )
    parser.add_argument(
        "--backends",
        nargs="+",
        choices=["cpu", "xla"],
        default=["cpu", "xla"],
        help="ours; the tables with room for one take the first",
    )
    parser.add_argument("--scenarios", type=positive_integer, default=256, help="in a batch")
    parser.add_argument("--days", type=positive_integer, default=8, help="in a batch")
    parser.add_argument("--year", type=positive_integer, default=365, help="days in that horizon")
    parser.add_argument("--feeders", type=positive_integer, default=1000, help="in the loop")
    parser.add_argument("--release", type=Path, help="a directory with another version's package")
    parser.add_argument("--max-buses", type=positive_integer, default=100_000)
    parser.add_argument("--seconds", type=positive_number, default=2.0, help="to repeat each call")
    parser.add_argument("--skip-slow-peers", action="store_true", help="compare with Moreau alone")
    args = parser.parse_args(argv)

    print(describe_machine())
    tables = [args.tables] if isinstance(args.tables, str) else args.tables
    for name in SECTIONS if "all" in tables else tables:
        print(f"\n## {SECTIONS[name].__doc__}\n")
        SECTIONS[name](args)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
