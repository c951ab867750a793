"""What the commands print. Results go to standard output, and all else to standard error.

Nothing here reads markup, and control characters are spelled out, so labels from users' files can
be passed as they are.
"""

import json
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ldfjax.io.printable import printable

MOST_ROWS = 24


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


def counted(count: int, noun: str) -> str:
    """A number and its noun.

    >>> counted(1, "line"), counted(1200, "bus")
    ('1 line', '1,200 buses')
    """
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"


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


def table(
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    *,
    title: str | None = None,
    left: Sequence[int] = (0,),
    most: int | None = None,
) -> None:
    """Print a table. Cells are right-aligned, but for the columns numbered in `left`.

    Floats get two decimals: use `number` for others. A newline in a header puts a unit below it.
    Of more than `most` rows the middle ones are left out, for a command that has --all.
    """
    rows = list(rows)
    hidden = len(rows) - most if most and len(rows) > most + 1 else 0
    if most and hidden:
        rows[most // 2 : most // 2 + hidden] = [["..."]]
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, column in enumerate(columns):
        header = Text(printable(column, keep="\n"))
        grid.add_column(header, justify="left" if index in left else "right", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(number(c) if isinstance(c, float) else printable(c)) for c in row))
    if title:
        heading(title)
    _console().print(grid)
    if hidden:
        say(f"{hidden:,} rows are left out. --all shows them.", style="dim")


def print_json(result: Mapping[str, Any]) -> None:
    """Print one JSON object. Arrays become lists, and NaN and infinities null."""
    from ldfjax.io.results import jsonable

    print(json.dumps(jsonable(result), allow_nan=False))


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
