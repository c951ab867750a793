"""Compiling the layer's functions, once for each size of problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from ldfjax.layer.options import Options
from ldfjax.layer.precision import in_float64
from ldfjax.network.programs import kept
from ldfjax.solver.dispatch import standard_rules


def call(function: Callable[..., Any], options: Options, *args: Any) -> Any:
    """Run `function(*args, options=options)` compiled, and in float64."""
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in jax.tree.leaves(args))
    with jax.disable_jit(False):  # those who debug their own program need not step through this
        try:
            return kept(_program, function, options, shapes)(*args)
        except jax.errors.JaxRuntimeError as error:
            # Where XLA runs the kernel on this very thread, Ctrl-C comes back as its own error.
            if "\nKeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise


def _program(function: Callable[..., Any], options: Options, shapes: Any) -> Callable[..., Any]:
    def program(*args: Any) -> Any:
        return in_float64(standard_rules()(partial(function, options=options)), *args)

    program.__name__ = f"ldfjax{function.__name__}"
    return jax.jit(program)
