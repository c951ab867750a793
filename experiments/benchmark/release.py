"""The benchmark's table on this version beside another, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import ldfjax
from experiments.benchmark.measure import Rows, figure, print_table, spread
from experiments.benchmark.workload import STANDARD, sparse_feeder, standard_scenarios
from ldfjax.network.batches import batched_fields
from ldfjax.network.fields import FIELDS

_CALLS = {
    "batch": "batch",
    "gradient": "batch, with gradient",
    "single": "one at a time",
    "plain": "one at a time, no `jit`",
    "ac": "batch, in AC",
    "ac_gradient": "batch, in AC with gradient",
    "flow": "power flow, every output",
    "flow_part": "power flow, as power-grid-model's outputs",
    "xla": "batch, on `xla`",
}
_ONLY_STANDARD = ("ac_gradient", "flow", "flow_part", "xla")
_TURNS = 10
_LABELS = ("bus_ids", "branch_from", "branch_to", "gen_bus", "slack_bus")


def release(args: Namespace) -> None:
    """Beside another release"""
    if args.release is None:
        print("Give --release, a directory that holds that release's `ldfjax`.")
        return
    workloads = {name: standard_scenarios(name, args.scenarios) for name in STANDARD}
    sparse = ldfjax.sample_scenarios(sparse_feeder(), args.scenarios)
    workloads[f"{len(sparse.bus_ids):,} buses, {len(sparse.gen_ids)} generators"] = sparse
    header = ["ms per scenario", "This version", "The release", "Speed-up", "Range", "Differ by"]
    print_table(header, (row for pair in workloads.items() for row in _rows(*pair, args)))


def _rows(name: str, scenarios: ldfjax.Feeder, args: Namespace) -> Rows:
    fields: dict[str, Any] = {name: getattr(scenarios, name) for name in _LABELS}
    # An older release lacks some fields, which these workloads leave at their defaults.
    fields |= {k: x for k, x in scenarios.numbers().items() if np.any(x != FIELDS[k].default)}
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        inputs = Path(folder, "inputs.npz")
        np.savez(inputs, allow_pickle=False, varying=batched_fields(scenarios), **fields)
        roots = Path(ldfjax.__file__).parents[1], args.release.resolve()
        timers = [stack.enter_context(_start(root, inputs)) for root in roots]
        for call, label in _CALLS.items():
            is_left_out = call == "xla" and "xla" not in args.backends
            if is_left_out or (call in _ONLY_STANDARD and name not in STANDARD):
                continue
            files = [Path(folder, f"{index}.npy") for index in range(2)]
            pairs = list(zip(timers, files, strict=True))
            seconds = args.seconds / _TURNS
            times = np.array(
                [[_ask(*pair, call, seconds) for pair in pairs] for _ in range(_TURNS)]
            )
            best, ratios = times.min(axis=0), times[:, 1] / times[:, 0]
            ours, theirs = (np.nan_to_num(np.load(file)) for file in files)
            yield [
                f"{name}: {label}",
                *map(figure, 1e3 * best),
                f"{best[1] / best[0]:.2f}×",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                spread(abs(ours - theirs).max(axis=-1) / np.max(scenarios.gen_cost)),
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
