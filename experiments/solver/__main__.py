"""Count the kernel's work and the sweeps' steps, and try warm starts."""

import argparse
from collections.abc import Sequence

import jax

from experiments.solver.arithmetic import arithmetic
from experiments.solver.starts import warm_start
from experiments.solver.steps import steps

STUDIES = {study.__name__: study for study in (arithmetic, steps, warm_start)}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.solver", description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--scenarios", type=int, default=256)
    args = parser.parse_args(arguments)
    for name in args.studies:
        print(f"\n## {name}\n")
        STUDIES[name](args.scenarios)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
