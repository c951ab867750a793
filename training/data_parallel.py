"""Train a surrogate on every device of this machine, or of a cluster.

    python training/data_parallel.py                       # this machine
    srun python training/data_parallel.py --distributed    # every task of a Slurm job

Each process runs the same program. The solves that label the scenarios and each step's batch are
split over all devices, and XLA sums the gradients. docs/guides/scale.md has more.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax

import ldfjax
from ldfjax import parallel, surrogate


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("feeder", nargs="?", default="case141_der")
    parser.add_argument("--out", type=Path, default="results/data_parallel", help="for the model")
    parser.add_argument("--overwrite", action="store_true")
    parser.add_argument("--steps", type=int, default=5000)
    parser.add_argument("--batch-size", type=int, default=256, help="over all devices together")
    parser.add_argument("--scenarios", type=int, help="to train on (default: always fresh ones)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--distributed", action="store_true", help="let JAX find the other processes"
    )
    parser.add_argument("--coordinator", metavar="HOST:PORT", help="or meet process 0 here")
    parser.add_argument("--processes", type=int, help="with this many in all")
    parser.add_argument("--process-id", type=int, help="as this one, from 0")
    args = parser.parse_args(argv)

    if args.distributed or args.coordinator:
        parallel.join_cluster(args.coordinator, args.processes, args.process_id)
    mesh = parallel.data_mesh()

    def say(text: str) -> None:
        if jax.process_index() == 0:
            print(text, flush=True)

    say(f"Devices: {mesh.size} ({jax.devices()[0].device_kind}). Processes: {jax.process_count()}.")
    surrogate.train(
        ldfjax.load(args.feeder),
        args.scenarios,
        steps=args.steps,
        batch_size=args.batch_size,
        seed=args.seed,
        mesh=mesh,
        directory=args.out,
        overwrite=args.overwrite,
        on_progress=lambda now: say(f"Step {now.steps}: price error {now.validation_error:.2%}"),
    )
    say(f"The model is in {args.out}.")


if __name__ == "__main__":
    main()
