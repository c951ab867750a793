"""Noticing Ctrl-C from inside a long solve.

Python handles signals on the main thread, which waits inside XLA until the solve is done. So for
that time the signal goes to two instructions of machine code, which raise a flag for the kernels.
"""

import _thread
import ctypes
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding as llvm

FLAG = "ldfjax_interrupted"  # the kernels link to it by this name
_PRESSED = ctypes.c_bool()
llvm.add_symbol(FLAG, ctypes.addressof(_PRESSED))
_HANDLER = f"""
define void @raise_flag(i32 %signal) {{
  store volatile i8 1, i8* inttoptr (i64 {ctypes.addressof(_PRESSED)} to i8*)
  ret void
}}
"""
_WATCHING = threading.Lock()
_presses = 0  # counted before the flag falls, so that a kernel which it cut short is never believed
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)


def check(presses: int | None = None) -> int:
    """Raise `KeyboardInterrupt` if the flag is up, or has been since `presses` was returned."""
    before = _presses if presses is None else presses
    if _PRESSED.value or _presses != before:
        raise KeyboardInterrupt
    return before


@contextmanager
def watch() -> Iterator[None]:
    """Let Ctrl-C raise the flag, and pass the signal on afterwards.

    A program with its own handler decides for itself what Ctrl-C means, so it is not watched.
    """
    global _presses
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_default and _WATCHING.acquire(blocking=False)):
        yield
        return
    try:
        previous = _set_handler(signal.SIGINT, _handler().get_function_address("raise_flag"))
        try:
            yield
        finally:
            _set_handler(signal.SIGINT, previous)
    finally:
        pressed = _PRESSED.value
        _presses += pressed
        _PRESSED.value = False
        _WATCHING.release()
        if pressed:
            _thread.interrupt_main()


@cache
def _handler() -> Any:
    """Numba's `cfunc` would take half a second, to import all that Numba can compile."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_HANDLER), machine)
    engine.finalize_object()
    return engine
