"""What the commands print. Results go to standard output, and all else to standard error.

Nothing here reads markup, and control characters are spelled out, so labels from users' files can
be passed as they are.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from itertools import compress, zip_longest
from typing import Any

import numpy as np
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ldfjax.io.printable import printable
from ldfjax.io.writing import dump_json
from ldfjax.solver.status import Status

MOST_ROWS = 24
_MOST_RICH_ROWS = 1000  # Rich takes a millisecond for each, and keeps them all


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError  # main() decides what that means


def _console(*, stderr: bool = False) -> Console:
    # A file or a pipe has no right margin, so a row is never folded there.
    width = None if (sys.stderr if stderr else sys.stdout).isatty() else 1000
    return _Console(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def say(text: str = "", *, style: str = "") -> None:
    """Print a line of the result."""
    _console().print(Text(printable(text, keep="\n"), style))


def heading(text: str) -> None:
    """Print an empty line and a title."""
    say(f"\n{text}", style="bold")


def note(text: str, *, style: str = "") -> None:
    """Print a line that is no part of the result, on standard error."""
    _console(stderr=True).print(Text(printable(text, keep="\n"), style), soft_wrap=True)


def number(value: Any, decimals: int = 2) -> str:
    """Format a number for a table: never "-0.00", and a dash for NaN.

    >>> number(-1e-9), number(1234.5, 1), number(float("nan"))
    ('0.00', '1234.5', '-')
    """
    return "-" if math.isnan(value) else f"{float(value):z.{decimals}f}"


def brief(value: Any) -> str:
    """A number to three digits, however small.

    >>> brief(0.00273456), brief(12.0)
    ('0.00273', '12')
    """
    return np.format_float_positional(float(value), precision=3, fractional=False, trim="-")


def counted(count: int, noun: str) -> str:
    """A number and its noun.

    >>> counted(1, "line"), counted(1200, "bus"), counted(2, "battery"), counted(2, "day")
    ('1 line', '1,200 buses', '2 batteries', '2 days')
    """
    return f"{count:,} {noun if count == 1 else plural(noun)}"


def power(megawatts: Any) -> str:
    """A power with the unit that suits it.

    >>> power(0.202677), power(0.0000123), power(12.0)
    ('202.7 kW', '0.012 kW', '12.000 MW')
    """
    if abs(megawatts) >= 1:
        return f"{number(megawatts, 3)} MW"
    return f"{number(1000 * megawatts, 1 if abs(megawatts) >= 0.001 else 3)} kW"


def status(code: Any) -> str:
    return Status(int(code)).name.lower().replace("_", " ")


def decimals(prices: Any) -> int:
    """How many decimals suit prices of this size, whatever the currency."""
    largest = np.nanmax(np.abs(prices), initial=0)
    return int(np.clip(3 - np.floor(np.log10(largest)), 2, 5)) if largest > 1e-5 else 2


def ranges(labels: Sequence[int | str], width: int | None) -> str:
    """List labels in about `width` characters.

    >>> ranges([9, 1, 2, 3, 5, "mill"], None), ranges(range(0, 200, 2), 22)
    ('1..3, 5, 9, mill', '0, 2, 4 and 97 more')
    """
    runs: list[list[Any]] = []
    for label in sorted(label for label in labels if isinstance(label, int)):
        if runs and runs[-1][-1] + 1 == label:
            runs[-1].append(label)
        else:
            runs.append([label])
    runs += [[label] for label in labels if isinstance(label, str)]
    words = [f"{run[0]}..{run[-1]}" if run[2:] else ", ".join(map(str, run)) for run in runs]
    if width is None or len(", ".join(words)) <= width or len(words) == 1:
        return ", ".join(words)
    fitting = max(1, int(np.searchsorted(np.cumsum([len(w) + 2 for w in words]), width - 10)))
    return f"{', '.join(words[:fitting])} and {sum(map(len, runs[fitting:]))} more"


def plural(noun: str) -> str:
    return f"{noun[:-1]}ies" if noun.endswith("ry") else f"{noun}{'e' * noun.endswith('s')}s"


def buses(labels: Sequence[int | str], chosen: Any, noun: str = "bus") -> str:
    """Name the chosen buses, or nodes.

    >>> buses([1, 2, 3, 4], [0, 1, 1, 1]), buses([1, 2], [0, 1])
    ('buses 2..4', 'bus 2')
    """
    names = list(compress(labels, chosen))
    return f"{plural(noun) if names[1:] else noun} {ranges(names, 50)}"


def table(
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    title: str | None = None,
    left: Sequence[int] = (0,),
    most: int | None = None,
) -> None:
    """Print a table, if it has rows. Cells are right-aligned, but for the columns in `left`.

    Floats get two decimals: use `number` for others. A newline in a header puts a unit below it.
    Of more than `most` rows the middle ones are left out, for a command that has --all.
    """
    if not (rows := list(rows)):
        return
    hidden = len(rows) - most if most and len(rows) > most + 1 else 0
    if most and hidden:
        rows[most // 2 : most // 2 + hidden] = [["..."]]
    cells = [[number(c) if isinstance(c, float) else printable(c) for c in row] for row in rows]
    headers = [printable(column, keep="\n") for column in columns]
    if title:
        heading(title)
    (_print_plainly if len(cells) > _MOST_RICH_ROWS else _print_grid)(headers, cells, left)
    if hidden:
        say(f"{hidden:,} rows are left out. --all shows them.", style="dim")


def _print_grid(headers: list[str], rows: list[list[str]], left: Sequence[int]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(headers):
        grid.add_column(Text(header), justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        grid.add_row(*map(Text, row))
    _console().print(grid)


def _print_plainly(headers: list[str], rows: list[list[str]], left: Sequence[int]) -> None:
    rows = [[header.replace("\n", " ") for header in headers], *rows]
    widths = [max(map(cell_len, column)) for column in zip_longest(*rows, fillvalue="")]
    for row in rows:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=False)]
        print(*(c + gaps[at] if at in left else gaps[at] + c for at, c in enumerate(row)), sep="  ")


def zones(
    labels: Sequence[int | str],
    columns: Mapping[str, Any],
    *,
    title: str,
    decimals: int,
    most: int | None,
    starred: Any = False,
    noun: str = "bus",
) -> None:
    """Print a row for each set of buses that share every number, in falling order of the first.

    That first number gets a star at the buses that are `starred`.
    """
    values = np.column_stack([*columns.values()]).round(decimals).tolist()
    stars = np.where(np.broadcast_to(starred, len(labels)), "*", " " * int(np.any(starred)))
    shared = defaultdict(list)
    for bus, numbers, star in zip(labels, values, stars.tolist(), strict=True):
        shared[*numbers, star].append(bus)
    width = None if most is None else 32 if len(columns) < 5 else 24
    rows = [
        [
            ranges(members, width),
            number(first, decimals) + star,
            *(number(v, decimals) for v in rest),
        ]
        for (first, *rest, star), members in sorted(shared.items(), reverse=True)
    ]
    table([plural(noun).title(), *columns], rows, title=title, most=most)


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object. Arrays become lists, and NaN and infinities null."""
    dump_json(result, sys.stdout)


def solving(
    count: int, description: str = "Solving (the first run ever also compiles the solver)"
) -> AbstractContextManager[Callable[..., None]]:
    """The `progress` of solving so many scenarios."""
    return progress(description, count if count > 1 else None)


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Callable[..., None]]:
    """Show a bar while the block runs, or a spinner if there is no total. Only on a terminal.

    The block gets `update(completed, detail="")`.
    """
    if not sys.stderr.isatty():
        yield lambda completed, detail="": None
        return

    from rich import progress as bars

    bar = [] if total is None else [bars.BarColumn(), bars.TaskProgressColumn()]
    with bars.Progress(
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        *bar,
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[detail]}", markup=False),
        console=_console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as display:
        task = display.add_task(printable(description), total=total, detail="")
        yield lambda completed, detail="": display.update(
            task, completed=completed, detail=printable(detail)
        )
