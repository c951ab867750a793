"""Errors for a misspelt or missing field, in place of Python's `TypeError`."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

from ldfjax.errors import InputError, listing
from ldfjax.network.arrays import F


def check_names(owner: str, names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            guesses = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {guesses[0]}?" if guesses else f"It has {listing(known, 40)}."
            raise InputError(f"{owner} has no field {name!r}. {hint}")


def checked_keywords(owner: str) -> Callable[[F], F]:
    """Decorate a function whose keyword-only arguments are the fields of `owner`."""

    def decorate(function: F) -> F:
        parameters = inspect.signature(function).parameters.values()
        keywords = {p.name: p.default is p.empty for p in parameters if p.kind is p.KEYWORD_ONLY}

        @functools.wraps(function)
        def checked(*args: Any, **fields: Any) -> Any:
            check_names(owner, fields, list(keywords))
            if missing := [name for name in keywords if keywords[name] and name not in fields]:
                raise InputError(f"{owner} needs {listing(missing)}.")
            return function(*args, **fields)

        return cast(F, checked)

    return decorate
