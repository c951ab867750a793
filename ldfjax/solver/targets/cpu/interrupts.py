"""Noticing Ctrl-C from inside a long batch.

Python handles signals on the main thread, which waits inside XLA until the batch is done. So for
that time the signal goes to a few lines of machine code, which raise a flag for every thread.
"""

import _thread
import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numba

_WATCHING = threading.Lock()
_PRESSED = ctypes.c_bool()
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


@contextmanager
def watch(wanted: bool) -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether Ctrl-C has been pressed, and pass the signal on after.

    A program with its own handler decides for itself what Ctrl-C means, so it is not watched.
    """
    wanted = wanted and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (wanted and _WATCHING.acquire(blocking=False)):
        yield lambda: _PRESSED.value
        return
    try:
        previous = _set_handler(signal.SIGINT, _handler().address)
        try:
            yield lambda: _PRESSED.value
        finally:
            _set_handler(signal.SIGINT, previous)
    finally:
        pressed, _PRESSED.value = _PRESSED.value, False
        _WATCHING.release()
        if pressed:
            _thread.interrupt_main()


@cache
def _handler() -> Any:
    flag, fill = ctypes.addressof(_PRESSED), ctypes.memset

    @numba.cfunc("void(intc)")
    def raise_flag(_: int) -> None:
        fill(flag, 1, 1)

    return raise_flag
