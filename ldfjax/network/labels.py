"""Finding buses, lines and generators by the user's labels."""

import difflib
import unicodedata
from collections import defaultdict
from functools import lru_cache
from typing import Any

from ldfjax.errors import InputError, listing
from ldfjax.network.fields import FIELDS
from ldfjax.network.layout import Label, Layout

NOUNS = {"bus": "bus", "branch": "line", "generator": "generator", "substation": "substation"}


def labels_of(layout: Layout, per: str) -> tuple[Label, ...]:
    """The labels of the things that a field has one entry for."""
    return {
        "bus": layout.bus_ids,
        "branch": layout.branch_ids,
        "generator": layout.gen_ids,
        "substation": layout.slack_buses,
    }[per]


def locate(layout: Layout, field: str, label: Label) -> int:
    """The position in a field of the one thing that `label` names.

    Each thing also answers to its name, a line to "FROM-TO" either way round, and a generator to
    "bus LABEL". Where several share a label, "3#2" is the second of those called 3. A label
    in lower case, as all of OpenDSS's are, answers to any case.
    """
    per, text = FIELDS[field].per, _spelling(label)
    if per == "feeder":
        raise InputError(f"{field} belongs to the whole feeder, so it takes no label.")
    directory, noun = _directory(layout, per), NOUNS[per]
    text = text.lower() if text not in directory and text.lower() in directory else text
    stem, _, ordinal = text.rpartition("#")
    found = directory.get(text)
    if found is None and ordinal.isdecimal() and len(ordinal) < 9 and int(ordinal) > 0:
        found = directory.get(stem, [])[int(ordinal) - 1 : int(ordinal)]
    if not found:
        raise InputError(f"The feeder has no {noun} {text!r}. {_choices(layout, per, text)}")
    if len(found) > 1:
        options = listing(f"{text}#{number + 1}" for number in range(len(found)))
        raise InputError(f"{len(found)} entries of {field} answer to {text!r}. They are {options}.")
    return found[0]


def is_known(layout: Layout, field: str, label: str) -> bool:
    """Whether any entry of a field answers to `label`."""
    per, text = FIELDS[field].per, _spelling(label)
    return per != "feeder" and any(x in _directory(layout, per) for x in (text, text.lower()))


def _spelling(label: Label) -> str:
    """One form for spaces and accents, which editors and systems store differently."""
    return " ".join(unicodedata.normalize("NFC", str(label)).split())


@lru_cache(maxsize=8)
def _directory(layout: Layout, per: str) -> dict[str, list[int]]:
    """Positions by every name that they answer to. A true label wins over an alias."""
    aliases: list[Any] = []
    if per == "bus":
        aliases = [layout.bus_names or (), [f"bus {bus}" for bus in layout.bus_ids]]
    elif per == "branch":
        ends = list(zip(layout.branch_from, layout.branch_to, strict=True))
        both_ways = [[f"{b}-{a}" for a, b in ends], [f"{a}-{b}" for a, b in ends]]
        aliases = [layout.branch_names or (), *both_ways]
    elif per == "generator":
        aliases = [layout.gen_names or (), [f"bus {bus}" for bus in layout.gen_bus]]
    directory: dict[str, list[int]] = {}
    for names in [*aliases, labels_of(layout, per)]:
        positions = defaultdict(list)
        for position, name in enumerate(names):
            positions[_spelling(name)].append(position)
        directory |= positions
    directory.pop("", None)  # those that have no name
    return directory


def _choices(layout: Layout, per: str, text: str) -> str:
    if per == "generator":
        pairs = dict.fromkeys(zip(layout.gen_ids, layout.gen_bus, strict=True))
        return f"It has {listing(f'{label} (bus {bus})' for label, bus in pairs)}."
    names = list(_directory(layout, per))[:5000]  # guessing is slow
    if any(map(str.isalpha, text)) and (guess := difflib.get_close_matches(text, names, 1, 0.8)):
        return f"Did you mean {guess[0]!r}?"
    return f"It has {listing(labels_of(layout, per)) or 'none'}."
