"""The benchmark's table on this version beside another, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import ldfjax
from experiments.benchmark.measure import Rows, figure, print_table
from experiments.benchmark.workload import draw_inputs

_CALLS = {"batch": "forward", "gradient": "with gradient", "single": "one at a time"}
_TURNS = 10


def release(args: Namespace) -> None:
    """Beside another release"""
    if args.release is None:
        print("Give --release, a directory that holds that release's `ldfjax`.")
        return
    header = [f"case141_der, {args.scenarios} scenarios", "This version, ms", "The release, ms"]
    print_table([*header, "Time over the release's", "Range over turns", "Differ by"], _rows(args))


def _rows(args: Namespace) -> Rows:
    feeder = ldfjax.load("case141_der")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        inputs = Path(folder, "inputs.npz")
        np.savez(inputs, allow_pickle=False, **draw_inputs(feeder, args.scenarios))
        roots = Path(ldfjax.__file__).parents[1], args.release.resolve()
        timers = [stack.enter_context(_start(root, inputs)) for root in roots]
        for call, label in _CALLS.items():
            files = [Path(folder, f"{index}.npy") for index in range(2)]
            pairs = list(zip(timers, files, strict=True))
            seconds = 2 * args.seconds / _TURNS
            times = np.array(
                [[_ask(*pair, call, seconds) for pair in pairs] for _ in range(_TURNS)]
            )
            best, ratios = times.min(axis=0), times[:, 0] / times[:, 1]
            ours, theirs = (np.nan_to_num(np.load(file)) for file in files)
            yield [
                label,
                *map(figure, 1e3 * best),
                f"{best[0] / best[1]:.2f}×",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{abs(ours - theirs).max() / np.max(feeder.gen_cost):.0e}",
            ]


def _start(root: Path, inputs: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-P", Path(__file__).with_name("release_timer.py"), root, inputs],
        env=os.environ | {"PYTHONPATH": str(root)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _ask(timer: subprocess.Popen[str], prices: Path, call: str, seconds: float) -> float:
    assert timer.stdin and timer.stdout
    print(call, seconds, prices, file=timer.stdin, flush=True)
    if not (answer := timer.stdout.readline()):
        raise RuntimeError("A timing process ended early. Its own message is above.")
    return float(answer)
