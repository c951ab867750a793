"""Time ldfjax beside its peers on this machine's device, and print the tables as Markdown."""

import argparse
from collections.abc import Sequence

import jax

from experiments.benchmark.measure import describe_machine
from experiments.benchmark.sections import SECTIONS
from ldfjax.cli.options import positive_integer, positive_number


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark", description=__doc__)
    parser.add_argument(
        "--tables",
        nargs="+",
        choices=[*SECTIONS, "all"],
        default=["standard", "batches"],
        help="which to measure (default: standard batches)",
    )
    parser.add_argument(
        "--backends",
        nargs="+",
        choices=["cpu", "xla"],
        default=["cpu", "xla"],
        help="ours; the tables with room for one take the first",
    )
    parser.add_argument("--scenarios", type=positive_integer, default=256, help="in a batch")
    parser.add_argument("--max-buses", type=positive_integer, default=100_000)
    parser.add_argument("--seconds", type=positive_number, default=2.0, help="to repeat each call")
    parser.add_argument("--skip-slow-peers", action="store_true", help="compare with Moreau alone")
    args = parser.parse_args(argv)

    print(describe_machine())
    for name in SECTIONS if "all" in args.tables else args.tables:
        print(f"\n## {SECTIONS[name].__doc__}\n")
        SECTIONS[name](args)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
