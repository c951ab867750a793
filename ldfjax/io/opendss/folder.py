"""The files that a script names. No message here shows what one of them holds."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.text import as_text, read_bytes

MOST_FILES = 100_000
_CELL = re.compile(r"""\s*("[^"]*"|'[^']*'|[^\s,]+|(?=,))\s*,?""")  # which may be empty


class Folder:
    """Finds and reads files from a current directory, within one budget for the whole script."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.paths: list[Path] = []  # all that were read
        self._bytes = 0

    def find(self, name: str, is_directory: bool = False) -> Path | None:
        """The path as Windows would find it: with either slash, and in any case.

        A full path on its author's machine is looked for here by ever shorter endings.
        """
        parts = [part for part in re.split(r"[\\/]", name.strip()) if part]
        is_full = bool(re.match(r"[A-Za-z]:|[\\/]", name.strip()))
        # A network path is never opened: that alone would send the user's credentials to its host.
        is_local = os.path.isabs(name) and not re.match(r"[\\/]{2}", name)
        endings = [parts[skip:] for skip in range(max(0, len(parts) - 64), len(parts))]
        found = [Path(name)] * is_local + [
            _follow(self.directory, ending) for ending in (endings if is_full else [parts])
        ]
        exists = os.path.isdir if is_directory else os.path.isfile  # no pipe, and no device
        return next((path for path in found if exists(path)), None)

    def require(self, name: str) -> Path:
        if path := self.find(name) or self.find(f"{name}.dss"):
            return path
        raise InputError(f"There is no file {name!r:.200}.")

    def read(self, path: Path) -> bytes:
        # A file of the kernel's may claim to be empty, and then never end.
        data = read_bytes(path) if path.stat().st_size else b""
        self.paths.append(path)
        self.spend(len(data))
        if len(self.paths) > MOST_FILES:
            raise InputError(f"The script reads more than the limit of {MOST_FILES:,} files.")
        return data

    def spend(self, size: int) -> None:
        self._bytes += size
        if self._bytes > limits.FILE_BYTES:
            limit = f"{limits.FILE_BYTES / 2**20:g} MiB"
            raise InputError(f"The script and its files hold more than the limit of {limit}.")

    def text(self, path: Path) -> str:
        data = self.read(path)
        return as_text(data) if data else ""

    def rows(self, path: Path) -> list[list[str]]:
        lines = (re.split(r"!|//", line, maxsplit=1)[0] for line in self.text(path).split("\n"))
        rows = (
            [cell.strip("\"'") for cell in _CELL.findall(line)] for line in map(str.strip, lines)
        )
        return [row for row in rows if any(row)]

    def columns(self, name: str, chosen: range, has_header: bool = False) -> NDArray[np.float64]:
        """`[row, column]`, the numbers in some columns of a text file."""
        rows = self.rows(self.require(name))[has_header:]
        try:
            return _finite(name, np.array([[float(row[at]) for at in chosen] for row in rows]))
        except (IndexError, ValueError):
            raise _no_numbers(name) from None

    def binary(self, name: str, is_double: bool, columns: int) -> NDArray[np.float64]:
        """The same from a file of raw floats."""
        data = self.read(self.require(name))
        try:
            numbers = np.frombuffer(data, "<f8" if is_double else "<f4").reshape(-1, columns)
        except ValueError:
            raise _no_numbers(name) from None
        return _finite(name, numbers.astype(float))

    def coordinates(self, path: Path) -> dict[str, tuple[float, float]]:
        """Each bus's place. A row that gives none, such as a heading, is passed over."""
        found = {}
        for bus, *cells in self.rows(path):
            try:
                found[bus.lower()] = float(cells[0]), float(cells[1])
            except (IndexError, ValueError):
                continue
        return {bus: place for bus, place in found.items() if np.isfinite(place).all()}


def _follow(path: Path, parts: list[str]) -> Path:
    for part in parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            names = sorted(os.listdir(path)) if os.access(path, os.R_OK) else []
            part = next((name for name in names if name.lower() == part.lower()), part)
        path /= part
    return path


def _finite(name: str, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    if not numbers.size or not np.isfinite(numbers).all():
        raise _no_numbers(name)
    return numbers


def _no_numbers(name: str) -> InputError:
    return InputError(f"The file {name!r:.200} does not hold the numbers that this line asks for.")
