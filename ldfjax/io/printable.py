"""Keeping text from users' files as text, wherever it is shown."""

import unicodedata

_DIRECTION_CONTROLS = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: object, *, keep: str = "") -> str:
    r"""Spell out the characters that a terminal would obey, but for those in `keep`.

    >>> print(printable("Süd\x1b[2J\n"))
    Süd\x1b[2J\n
    """
    return "".join(
        ascii(char)[1:-1] if _is_control(char) and char not in keep else char for char in str(text)
    )


def _is_control(char: str) -> bool:
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_CONTROLS
