"""What ldfjax raises about its input, and helpers that word it."""

import re
from collections.abc import Iterable

_NAMES_ITS_KIND = re.compile(r"(line|trafo|trafo3w|transformer|switch|impedance) ", re.IGNORECASE)


class InputError(ValueError):
    """Bad input. The message names the file, line, bus or branch in the user's own labels."""


class InputWarning(UserWarning):
    """Part of the input was assumed, approximated or left out."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items as in a sentence, cutting a long list short.

    >>> listing([4, 5, 6])
    '4, 5 and 6'
    >>> listing(range(100), most=3)
    '0, 1, 2 and 97 more'
    """
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def branch_title(label: object, *, capital: bool = False) -> str:
    """What to call a branch in a sentence: a line, unless its label says what it is.

    >>> branch_title("4-5"), branch_title("trafo 0", capital=True)
    ('line 4-5', 'Trafo 0')
    """
    title = str(label) if _NAMES_ITS_KIND.match(str(label)) else f"line {label}"
    return title[0].upper() + title[1:] if capital else title
