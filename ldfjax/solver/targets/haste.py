"""Sparing a compiler that is written in Python two costs of the interpreter."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")


@contextmanager
def without_collection() -> Iterator[None]:
    """Compiling makes millions of lasting objects, which the collector would search in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # or this would thaw what the program has frozen
            gc.freeze()
            gc.unfreeze()  # they are now in the oldest generation, unsearched
        if was_enabled:
            gc.enable()


def on_deep_stack(function: Callable[..., Result], *args: Any) -> Result:
    """Call it with a megabyte of Python's stack in hand.

    CPython maps its stack in pieces of 16 KB, and unmaps each as soon as it is left. Deep calls
    cross such an edge so often that this takes a fifth of the time of compiling.
    """
    return function(*args)


# A frame just over a power of two gets a piece of twice that, and leaves the rest to its callees.
on_deep_stack.__code__ = on_deep_stack.__code__.replace(co_stacksize=2**17)
