"""What can be counted without a GPU: the bytes that the PTX moves, and those that it spills."""

import importlib.util
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

import ldfjax
from experiments.benchmark.measure import print_table
from experiments.gpu import cases, ptx
from experiments.gpu.emulation import Launched, emulated_gpu
from ldfjax.layer.rows import rows_of

_SCENARIOS = 64


def find_ptxas() -> str | None:
    """NVIDIA's assembler, from its wheel or on the path."""
    wheels = importlib.util.find_spec("nvidia")
    folders = map(Path, (wheels and wheels.submodule_search_locations) or ())
    found = (str(path) for folder in folders for path in folder.glob("*/bin/ptxas"))
    return next(found, None) or shutil.which("ptxas")


def assemble(text: str, architecture: str) -> tuple[int, int]:
    """The registers of a thread, and the bytes of its stack. Raise if the PTX is refused."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(text)
        command = [str(find_ptxas()), "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(done.stderr)
    [(stack, registers)] = re.findall(r"(\d+) bytes stack frame.*Used (\d+) reg", done.stderr, re.S)
    return int(registers), int(stack)


def executed(launch: Launched, pattern: str) -> int:
    """How many instructions ran whose name matches."""
    pairs = zip(ptx.parse(launch.text).text, launch.runs.tolist(), strict=True)
    return sum(runs for line, runs in pairs if re.match(rf"(@\S+ )?({pattern}) ", line))


def _rows() -> Iterator[list[str]]:
    feeder = cases.load("case141_der")
    scenarios = ldfjax.sample_scenarios(feeder, _SCENARIOS)
    models: list[ldfjax.layer.Model] = ["linear", "ac"]
    for model in models:
        feasible = scenarios.select(ldfjax.solve(scenarios, model=model).ok.nonzero()[0])
        with emulated_gpu() as launches:
            iterations = jax.device_get(
                ldfjax.solve(feasible, model=model, backend="cuda").iterations
            )
        rows = rows_of(feasible, model)  # a far end is folded into its line's bus
        launch, buses = launches[0], int(rows.kept) - len(rows.far_ends)
        steps = buses * iterations.sum()
        moved = 8 * executed(launch, r"(ld|st)\.global\.[bf]64")
        flops = executed(launch, r"(add|sub|mul|div|rcp|sqrt|fma)(\.rn)?\.f64")
        flops += executed(launch, r"fma\.rn\.f64")
        figures = buses, moved / steps, flops / steps, 8 * launch.words / launch.threads / 1000
        yield [model, *(f"{x:,.0f}" for x in (*figures, *assemble(launch.text, "sm_90")))]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    per_step = "Bytes a bus and iteration", "Flops a bus and iteration"
    header = "Model", "Buses iterated on", *per_step, "KB a thread", "Registers", "Stack, bytes"
    print_table(header, _rows())
