"""Compare three-phase power flows with OpenDSS's, and time both, on a folder of scripts.

    python -m experiments.phases FOLDER
    python -m experiments.phases --random 40 --no-timing

Every script under FOLDER with a "New Circuit" counts. OpenDSS runs them unscreened, so use only
scripts that you trust. A scenario scales all loads by U(0.4, 1.1), and each by U(0.8, 1.2).
"""

import argparse
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import ldfjax
from experiments.phases import grid_model
from experiments.phases.opendss import OpenDSS, phasors
from experiments.phases.random_scripts import random_script
from ldfjax.solver.targets.cpu.threads import cores

TOLERANCE = 1e-6  # pu
_REPLAYED = 4
_BATCH_NODES = 1_500_000  # nodes times scenarios
_TIMED_NODES = 200  # smaller feeders are only compared


def scenarios(feeder: Any, count: int) -> Any:
    random = np.random.default_rng(0)
    level = random.uniform(0.4, 1.1, (count, 1)) * random.uniform(
        0.8, 1.2, (count, len(feeder.load_ids))
    )
    return feeder.replace(p_demand=level * feeder.p_demand, q_demand=level * feeder.q_demand)


class Agreement(NamedTuple):
    """Errors are in pu, and NaN where only one program has no answer."""

    published: float  # at the script's own demand
    varied: float  # the worst in the other scenarios
    restless: int  # in how many of those OpenDSS's controls would move on
    others: list[float]  # how far off OpenDSS lands by itself, where it accepts our solution too
    unsolved: int  # by both programs, as where a load jumps across its solution


def agreement(feeder: Any, judge: OpenDSS) -> Agreement:
    batch = scenarios(feeder, 1 + _REPLAYED)
    first = np.arange(1 + _REPLAYED)[:, None] == 0
    own = {
        x: np.where(first, getattr(feeder, x), getattr(batch, x)) for x in ("p_demand", "q_demand")
    }
    batch = batch.replace(**own)
    states = jax.device_get(ldfjax.power_flow(batch))
    published, errors, restless = abs(phasors(states)[0] - judge.voltages()).max(), [], 0
    others, unsolved = [], 0
    for at in range(1, 1 + _REPLAYED):
        state = jax.tree.map(lambda array, at=at: array[at], states)
        if not state.ok and not judge.can_solve(batch.select(at)):
            unsolved += 1
            continue
        errors.append(judge.replay(batch.select(at), state) if state.ok else np.nan)
        if errors[-1] > TOLERANCE:
            others.append(errors.pop())
            errors.append(judge.replay(batch.select(at), state, from_ours=True))
        restless += judge.would_act()
    return Agreement(published, np.max(errors or np.nan), restless, others, unsolved)


def best_of(call: Callable[[], Any], repeats: int = 5) -> float:
    def seconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    return min(seconds() for _ in range(1 + repeats))  # the first compiles


def report_speed(script: Path, feeder: Any) -> None:
    """Both programs give voltages. OpenDSS starts from its last solution, and stops at 1e-8."""
    count = 16 * max(1, _BATCH_NODES // 16 // len(feeder.node_ids))
    batch, judge = scenarios(feeder, count), OpenDSS(script, feeder, tolerance=1e-8)
    has_controls = len(feeder.wiring.regulators) + len(feeder.wiring.switches) > 0
    voltages = jax.jit(lambda batch: ldfjax.power_flow(batch).voltage)
    for mode in ["off", "static"][: 1 + has_controls]:
        given = batch.with_fixed_controls(mode == "off")
        ours = best_of(lambda given=given: voltages(given)) / count  # type: ignore[misc]
        whole = best_of(lambda given=given: ldfjax.power_flow(given), 2) / count  # type: ignore[misc]
        judge.set_controls(feeder.tap, feeder.capacitor_state, mode)
        theirs = []
        for p, q in zip(np.asarray(batch.p_demand), np.asarray(batch.q_demand), strict=True):
            judge.set_demand(p, q)
            theirs.append(judge.solve())
            if len(theirs) >= 16 and sum(theirs) > 0.5:
                break
        print(
            f"  controls {'held' if mode == 'off' else 'acting'}, batch of {count}: ldfjax "
            f"{1e6 * ours:,.1f} µs ({1e6 * whole:,.1f} with every output), OpenDSS "
            f"{1e6 * np.mean(theirs):,.0f} µs: {np.mean(theirs) / ours:.0f} times "
            f"({np.mean(theirs) / whole:.0f})"
        )
    if grid_model.suits(feeder, judge):
        runs = [
            grid_model.solve(batch, judge, method, cores()) for method in grid_model.METHODS * 2
        ]
        found, seconds = min(runs, key=lambda run: run[1])
        print(
            f"  power-grid-model, by its quicker method: {1e6 * seconds / count:,.0f} µs: "
            f"{seconds / count / ours:.0f} times ({seconds / count / whole:.0f}). Without load "
            f"bands its voltages differ by {abs(found - voltages(batch)).max():.0e} pu."
        )


def report(script: Path, name: str, is_timed: bool) -> bool:
    start = time.perf_counter()
    try:
        feeder = ldfjax.load(script)
    except ldfjax.InputError as error:
        print(f"{name}: refused. {error}")
        return False
    seconds = time.perf_counter() - start
    published, varied, restless, others, unsolved = agreement(feeder, OpenDSS(script, feeder))
    print(
        f"{name}: {len(feeder.node_ids):,} nodes, loaded in {seconds:.1f} s. Error "
        f"{published:.0e} pu as published, and {varied:.0e} in {_REPLAYED} scenarios, of which "
        f"OpenDSS's controls would change {restless}.",
        flush=True,
    )
    if others:
        print(
            f"  In {len(others)} of those OpenDSS had to start from our voltages. By itself it "
            f"stops up to {max(others):.0e} pu away."
        )
    if unsolved:
        print(f"  Neither program solves {unsolved} of them.")
    if is_timed and len(feeder.node_ids) >= _TIMED_NODES:
        report_speed(script, feeder)
    return bool(published <= TOLERANCE and varied <= TOLERANCE)


def masters(folder: Path) -> list[Path]:
    scripts = sorted(path for path in folder.rglob("*") if path.suffix.lower() == ".dss")
    start = re.compile(rb"(?im)^\s*new\s+(object\s*=\s*)?\"?circuit\.")
    return [path for path in scripts if start.search(path.read_bytes())]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--random", type=int, default=0, metavar="N", help="add N seeded scripts")
    parser.add_argument("--no-timing", action="store_true")
    args = parser.parse_args(argv)
    if not (args.folder and masters(args.folder)) and not args.random:
        parser.error("give a folder that holds a circuit's script, or --random")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", ldfjax.InputWarning)
    print(f"ldfjax and power-grid-model have {cores()} cores, and OpenDSS has one.")
    agrees = [
        report(script, str(script.relative_to(args.folder)), not args.no_timing)
        for script in (masters(args.folder) if args.folder else [])
    ]
    with tempfile.TemporaryDirectory() as directory:
        for seed in range(args.random):
            (script := Path(directory, "random.dss")).write_text(random_script(seed))
            agrees.append(report(script, f"seed {seed}", is_timed=False))
    print(f"{sum(agrees)} of {len(agrees)} agree to {TOLERANCE:g} pu.")
    return 0 if all(agrees) else 1


if __name__ == "__main__":
    raise SystemExit(main())
