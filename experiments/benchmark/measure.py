"""Timing, and printing the results as Markdown."""

import importlib.metadata
import itertools
import math
import os
import platform
import re
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

Rows = Iterator[list[str]]
_PEERS = ("moreau", "casadi", "power-grid-model")


def best_time(function: Callable[[], Any], seconds: float) -> tuple[float, Any]:
    """The shortest of at least two calls, made over about `seconds`, and the result."""
    return best_times_in_turn([function], seconds, turns=2)[0]


def best_times_in_turn(
    functions: Sequence[Callable[[], Any]], seconds: float, turns: int = 4
) -> list[tuple[float, Any]]:
    """`best_time` of each function. They take turns, so that a slow spell hits them all alike."""
    best = [math.inf] * len(functions)
    results: list[Any] = [None] * len(functions)
    for _, (index, function) in itertools.product(range(turns), enumerate(functions)):
        spent = 0.0
        while spent < seconds / turns:
            start = time.perf_counter()
            results[index] = jax.block_until_ready(function())
            taken = time.perf_counter() - start
            best[index], spent = min(best[index], taken), spent + taken
    return list(zip(best, results, strict=True))


def memory_bytes(kind: str) -> int:
    """This process's resident size on Linux: "VmRSS" now, or "VmHWM" at its peak."""
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{kind}:")[1].split()[0])


def figure(value: float) -> str:
    """Three significant digits, with no exponent.

    >>> figure(0.012345), figure(12.0), figure(12345.0)
    ('0.0123', '12.0', '12,300')
    """
    rounded = f"{value:.2e}"
    return f"{float(rounded):,.{max(0, 2 - int(rounded.split('e')[1]))}f}"


def spread(errors: Any) -> str:
    """The median, and the worst in brackets."""
    return f"{np.median(errors):.0e} ({np.max(errors):.0e})"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print each row as soon as it is measured."""
    print(f"| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def describe_machine() -> str:
    device = jax.devices()[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = []
    for package in ("jax", "numba", "cvxpy", "clarabel", "cvxpylayers", *_PEERS):
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f'no {package} (pip install ".[benchmark]")')
    return (
        f"Device: {device.device_kind} ({device.platform}). "
        f"Host: {cores} cores of {_processor()}.\n"
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", cpuinfo.read_text() if cpuinfo.exists() else "")
    return named[1] if named else platform.processor() or platform.machine()
