"""Where a command's files go, and that they never take the place of what it reads."""

import argparse
import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from ldfjax.cli import console
from ldfjax.errors import InputError, listing
from ldfjax.files import publish_directory, publish_file
from ldfjax.io.opendss import script_path
from ldfjax.io.opendss.script import Script

_OUTPUTS = "out", "figure"


def add_out(
    parser: argparse.ArgumentParser, help: str, *, required: bool = False, metavar: str = "DIR"
) -> None:
    """Add --out and --overwrite."""
    parser.add_argument("--out", metavar=metavar, type=Path, required=required, help=help)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace earlier results there, but never an input"
    )


def publishing(
    args: argparse.Namespace, names: Sequence[str]
) -> AbstractContextManager[Path | None]:
    """Yield a directory whose files appear in --out together, or None if there is no --out."""
    if args.out is None:
        return nullcontext()
    spare_inputs(args, map(glob.escape, names))
    return publish_directory(args.out, names, overwrite=args.overwrite)


def publishing_file(args: argparse.Namespace, option: str = "out") -> AbstractContextManager[Any]:
    """Yield a path whose file becomes that of an option, or None if it was not given."""
    if (path := getattr(args, option)) is None:
        return nullcontext()
    _refuse_inputs(args, [_real(path)], f"Give --{option} another name.")
    return publish_file(path, overwrite=args.overwrite)


def spare_inputs(args: argparse.Namespace, patterns: Iterable[str]) -> None:
    """Refuse to go on if an input is among what the command may replace or remove under --out.

    Call it before any other check of --out, since their advice is to add --overwrite.
    """
    paths = (path for pattern in patterns for path in _real(args.out).glob(pattern))
    _refuse_inputs(args, paths, "Give --out another directory.")


def report_written(args: argparse.Namespace, names: Sequence[str]) -> None:
    if args.out:
        console.note(f"\nWrote {listing(names)} in {args.out}.")


def _real(path: Path) -> Path:
    """Where a path will lead once its directories are made, as "new/.." does."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def _refuse_inputs(args: argparse.Namespace, paths: Iterable[Path], advice: str) -> None:
    existing = list(filter(os.path.exists, paths))
    inputs = list(_inputs(args)) if existing else []
    for path in existing:
        for given in inputs:
            if path.samefile(given):  # under any spelling, and through links of either kind
                alias = f" (as {path.name})" * (path.name != Path(given).name)
                raise InputError(
                    f"{given} is an input of this command, and the results would replace "
                    f"it{alias}. {advice}"
                )


def _inputs(args: argparse.Namespace) -> Iterator[str | Path]:
    """FEEDER unless it is a built-in name, every other `Path`, and the files that scripts name."""
    for name, value in vars(args).items():
        for each in value if isinstance(value, list) else [value]:
            is_input = name == "feeder" or (isinstance(each, Path) and name not in _OUTPUTS)
            if is_input and os.path.exists(path := os.path.expanduser(each)):
                yield path
                yield from _named_by(path)


def _named_by(path: str) -> list[Path]:
    try:
        return Script(script, []).paths if (script := script_path(path)) else []
    except InputError:  # loading it says why, and nothing is written
        return []
