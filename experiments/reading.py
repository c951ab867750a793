"""The time and memory that `load` takes, per bus, on chains of growing length.

python -m experiments.reading
"""

import argparse
import json
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import ldfjax
from ldfjax.cli import console, options, outputs
from ldfjax.files import publish_file, refuse_to_overwrite


def chain_case(buses: int) -> dict[str, Any]:
    """The tables of a chain, which is as deep as a feeder can be."""
    bus = np.tile([0, 1, 1e-3, 5e-4, 0, 0, 1, 1, 0, 12.47, 1, 1.1, 0.9], (buses, 1))
    bus[:, 0], bus[0, 1] = np.arange(1, buses + 1), 3
    branch = np.tile([0, 0, 1.25e-6, 2.5e-6, 0, 0, 0, 0, 0, 0, 1, -360, 360], (buses - 1, 1))
    branch[:, 0], branch[:, 1] = bus[:-1, 0], bus[1:, 0]
    return {
        "baseMVA": np.array([[10.0]]),
        "bus": bus,
        "gen": np.array([[1.0, 0, 0, 999, -999, 1, 10, 1, 999, 0]]),
        "branch": branch,
        "gencost": np.array([[2.0, 0, 0, 2, 50, 0]]),
    }


def as_matlab(case: dict[str, Any]) -> str:
    lines = ["function mpc = chain"]
    for name, table in case.items():
        rows = (
            "\t" + "\t".join(f"{number:.10g}" for number in row) + ";" for row in table.tolist()
        )
        lines += [f"mpc.{name} = [", *rows, "];"]
    return "\n".join(lines)


def write_pandapower(buses: int, path: Path) -> None:
    import pandapower as pp

    net = pp.create_empty_network()
    labels = pp.create_buses(net, buses, 12.47)
    pp.create_ext_grid(net, labels[0])
    pp.create_loads(net, labels, 1e-3, 5e-4)
    pp.create_lines_from_parameters(net, labels[:-1], labels[1:], 1e-4, 0.2, 0.4, 10.0, 9.0)
    pp.to_json(net, str(path))


def write_files(buses: int, folder: Path) -> dict[str, Path]:
    case = chain_case(buses)
    names = {".m": "a.m", ".mat": "b.mat", "saved": "c.json", "pandapower": "d.json"}
    paths = {kind: folder / name for kind, name in names.items()}
    paths[".m"].write_text(as_matlab(case))
    scipy.io.savemat(paths[".mat"], {"mpc": case}, do_compression=True)
    ldfjax.save(ldfjax.load(case), paths["saved"])
    write_pandapower(buses, paths["pandapower"])
    return paths


def measure(path: Path, repeats: int, memory: bool) -> dict[str, float]:
    """The best time of a load and, from another run, the peak of Python's and NumPy's memory."""
    times, peak = [], np.nan
    for _ in range(repeats):
        start = time.perf_counter()
        ldfjax.load(path)
        times.append(time.perf_counter() - start)
    if memory:
        tracemalloc.start()
        ldfjax.load(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return {"file_bytes": path.stat().st_size, "seconds": min(times), "peak_bytes": peak}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    sizes = [1_000, 10_000, 100_000]
    parser.add_argument("--buses", nargs="+", type=options.positive_integer, default=sizes)
    parser.add_argument("--repeats", type=options.positive_integer, default=2)
    parser.add_argument("--no-memory", action="store_true", help="skip tracing, which is slow")
    outputs.add_out(parser, "where reading.json goes (default: results/reading)")
    parser.set_defaults(out=Path("results/reading"))
    args = parser.parse_args(argv)
    path = args.out / "reading.json"
    if not args.overwrite:
        refuse_to_overwrite(path)

    results: list[dict[str, Any]] = []
    for buses in args.buses:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for kind, file in write_files(buses, Path(folder)).items():
                figures = measure(file, args.repeats, not args.no_memory)
                results.append({"format": kind, "buses": buses, **figures})
    rows = [
        [
            row["format"],
            f"{row['buses']:,}",
            console.number(row["file_bytes"] / 1e6),
            console.number(row["seconds"], 3),
            console.number(row["seconds"] * 1e6 / row["buses"], 1),
            console.number(row["peak_bytes"] / 1e3 / row["buses"], 1),
        ]
        for row in sorted(results, key=lambda row: row["format"])
    ]
    console.table(["Format", "Buses", "File MB", "Seconds", "µs per bus", "Peak kB per bus"], rows)
    with publish_file(path, overwrite=args.overwrite) as draft:
        draft.write_text(json.dumps(results, indent=1).replace("NaN", "null"))


if __name__ == "__main__":
    main()
