"""What the user says about the files, and finding the columns that it names."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from numbers import Real
from pathlib import PurePath
from typing import Any

from ldfjax.errors import InputError, listing
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import flag
from ldfjax.io.tabular.units import split_unit

Pairs = Mapping[Any, Any] | Sequence[str] | None  # {heading: text}, or "HEADING=TEXT" as typed


@dataclass(frozen=True)
class Options:
    """The keywords of `read_scenarios`."""

    columns: Sequence[tuple[str, str]] = ()
    only_named_columns: bool = False
    where: Sequence[tuple[str, str]] = ()
    timezone: tzinfo | None = None
    day_first: bool | None = None
    decimal: str | None = None
    hours: float | None = None
    align: bool = False
    is_joined: bool = False  # whether there are several tables

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark is '.' or ',', and not {self.decimal!r}.")
        if self.hours is not None and not (
            isinstance(self.hours, Real) and 0 < self.hours < math.inf
        ):
            raise InputError(f"hours must be one positive number, and not {self.hours!r}.")

    def names(self, heading: str) -> bool:
        """Whether `columns` names a heading, in whichever file."""
        return not self._named.isdisjoint(_spellings(heading))

    @cached_property
    def _named(self) -> set[str]:
        keys = [key for key, _ in self.columns]
        return {_plain(name) for key in keys for name in (key, key.partition(":")[2])} - {""}


def pairs(given: Pairs, form: str) -> list[tuple[str, str]]:
    """Headings and what is said of them. A heading may have several entries.

    >>> pairs(["Price=gen_cost:1"], "HEADING=FIELD"), pairs({5: ["a", "b"]}, "HEADING=FIELD")
    ([('Price', 'gen_cost:1')], [('5', 'a'), ('5', 'b')])
    """
    if isinstance(given, Mapping):
        lists = {key: v if isinstance(v, list | tuple) else [v] for key, v in given.items()}
        return [(str(key), str(v).strip()) for key, values in lists.items() for v in values]
    found = []
    for text in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        heading, equals, value = str(text).rpartition("=")
        if not equals:
            raise InputError(f"{text!r} needs the form {form}.")
        found.append((heading, value.strip()))
    return found


def by_column(
    table: Table, said: Iterable[tuple[str, str]], option: str = "--column"
) -> dict[int, list[str]]:
    """What is said of each column of a table."""
    found: dict[int, dict[str, str]] = {}
    directory = _directory(table)
    for key, text in said:
        indices = _find(table, directory, key)
        if len(indices) > 1:
            names = listing(repr(table.headings[index]) for index in indices)
            ways = " or ".join(flag(option, f"#{index + 1}", text) for index in indices[:5])
            raise table.error(f"{key!r} could be {names}. Name one by its place, with {ways}.")
        for index in indices:
            # Advice may add a unit to what was said before, and then takes its place.
            found.setdefault(index, {})[split_unit(text)[0] if option == "--column" else text] = (
                text
            )
    return {index: list(texts.values()) for index, texts in found.items()}


def refuse_unmatched(tables: Sequence[Table], said: Iterable[tuple[str, str]]) -> None:
    directories = [(table, _directory(table)) for table in tables]
    for key, _ in said:
        if not any(_find(table, directory, key) for table, directory in directories):
            headings = list(dict.fromkeys(h[:80] for table in tables for h in table.headings if h))
            guess = difflib.get_close_matches(key[:80], headings[:1000], n=1)
            hint = f"Did you mean {guess[0]!r}? " if guess else ""
            raise InputError(
                f"{listing(table.name for table in tables)}: No column is headed {key!r}. "
                f"{hint}The headings are {listing(map(repr, headings))}."
            )


def _find(table: Table, directory: dict[str, list[int]], key: str) -> list[int]:
    """The columns that a key names. "load.csv:Value" names it in one file or sheet only."""
    place, _, heading = key.partition(":")
    file = PurePath(re.split(", (?:sheet|file) '", table.name)[0])
    is_here = place and place in (str(file), file.name, table.sheet)
    return directory.get(_plain(key)) or directory.get(_plain(heading) if is_here else key, [])


def _directory(table: Table) -> dict[str, list[int]]:
    """Columns by every name that they answer to. A whole heading wins over a part of another."""
    directory = {f"#{index + 1}": [index] for index in range(len(table.headings))}
    for names in reversed(list(zip(*map(_spellings, table.headings), strict=True))):
        level: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            level.setdefault(name, []).append(index)
        directory |= level
    return directory


def _spellings(heading: str) -> tuple[str, str, str]:
    """A heading whole, without its unit, and up to its first bracket."""
    whole = _plain(heading)
    return whole, split_unit(whole)[0], re.split(r" ?[\[(]", whole, maxsplit=1)[0]


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
