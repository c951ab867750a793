"""Fuzz one of the readers with atheris. Anything but a result or an `InputError` is a fault.

    pip install -e '.[fuzz]'
    python -m experiments.fuzz profiles --minutes 10 --out fuzzing

The seeds are the tests' files. The run goes on past a fault, and keeps in --out the first input
that raises at each line of code. A crash or a hang ends it, and libFuzzer keeps that input.
"""

import argparse
import contextlib
import re
import sys
import traceback
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import atheris

ROOT = Path(__file__).parents[1]
DATA = ROOT / "tests" / "data"
_WORDS = b"inf nan 1e308 1e-320 -1 0.0 null true end [] {}".split()
_WORDS += b"24:00 +01:00 UTC kWh % Total bus=5,power=1,energy=2".split()

with atheris.instrument_imports(include=["ldfjax"], enable_loader_override=False):
    import ldfjax
    import ldfjax.io
    from ldfjax.io.storage import gather_storage

VILLAGE = ldfjax.load(DATA / "profiles" / "village.json")


class Target(NamedTuple):
    suffix: str
    seeds: list[str]  # patterns below tests/data
    read: Callable[[Path], object]


def read_profile(path: Path) -> None:
    """Read a file as it is; then with the heading that its refusal names, and joined to another."""
    options: dict[str, Any] = {}
    try:
        ldfjax.read_scenarios(path, VILLAGE).hours()
    except ldfjax.InputError as error:
        if advice := re.search(r"--column '([^']*=[^']*)'", str(error)):
            named = advice[1].replace("FIELD", "gen_cost:1")
            options = {"columns": [named], "only_named_columns": True}
    choice = zlib.crc32(path.read_bytes())
    sources = [path, DATA / "profiles" / "hour_ending.csv"][: 1 + choice % 2]
    zone = "Europe/Berlin" if choice & 2 else None
    ldfjax.read_scenarios(
        sources, VILLAGE, timezone=zone, align=bool(choice & 4), **options
    ).hours()


def read_elements(path: Path) -> None:
    """Read a file as the lines, the buses or the batteries of a feeder, or as `--battery`."""
    lines, buses = DATA / "tables" / "lines.csv", DATA / "tables" / "buses.csv"
    readers: list[Callable[[], object]] = [
        lambda: ldfjax.load(path, base_kv=11),
        lambda: ldfjax.load(path, buses=buses),
        lambda: ldfjax.load(lines, buses=path),
        lambda: ldfjax.io.read_storage(path),
        lambda: gather_storage(VILLAGE, None, [path.read_bytes().decode(errors="replace")]),
    ]
    for read in readers:
        with contextlib.suppress(ldfjax.InputError):
            read()


TARGETS = {
    "profiles": Target(".csv", ["profiles/**/*.csv", "inputs/*.csv"], read_profile),
    "tables": Target(".csv", ["tables/*.csv", "published/*.csv"], read_elements),
    "matlab": Target(".m", ["**/*.m"], ldfjax.load),
    "mat": Target(".mat", ["**/*.mat"], ldfjax.load),
    "json": Target(".json", ["**/pandapower*.json", "feeder-v*.json"], ldfjax.load),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--minutes", type=float, default=10.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, required=True, help="for the corpus and the faults")
    args = parser.parse_args()
    target, folder = TARGETS[args.target], args.out / args.target
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for pattern in target.seeds:
        for seed in DATA.glob(pattern):
            (corpus / seed.name).write_bytes(seed.read_bytes())
    (words := folder / "words").write_bytes(b"".join(b'"%s"\n' % word for word in _WORDS))

    def read(data: bytes) -> None:
        (path := folder / f"input{target.suffix}").write_bytes(data)
        try:
            target.read(path)
        except ldfjax.InputError:
            pass
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [f for f in frames if Path(f.filename).is_relative_to(ROOT / "ldfjax")][-1]
            fault = folder / f"fault-{Path(last.filename).stem}-{last.lineno}{target.suffix}"
            if not fault.exists():
                fault.write_bytes(data)
                print(f"Fault, kept as {fault}:\n{traceback.format_exc()}", flush=True)

    warnings.simplefilter("error", RuntimeWarning)  # NumPy's: an overflow that nothing checked
    warnings.simplefilter("ignore", ldfjax.InputWarning)
    options = {
        "max_total_time": round(args.minutes * 60),
        "seed": args.seed,
        "dict": words,
        "artifact_prefix": f"{folder}/",
        "timeout": 120,
        "rss_limit_mb": 3000,
        "print_final_stats": 1,
    }
    flags = [f"-{name}={value}" for name, value in options.items()]
    atheris.Setup([sys.argv[0], *flags, str(corpus)], read)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
