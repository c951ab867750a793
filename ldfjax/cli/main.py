"""The entry point: choose a command, import it, and turn failures into exit statuses.

A command is a module of this package with `add_arguments(parser)` and `run(args) -> int`.
"""

import argparse
import atexit
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ldfjax import __version__
from ldfjax.solver.targets.haste import on_deep_stack

COMMANDS = {
    "demo": "the whole job on case141_der, with figures",
    "prices": "prices, their parts, and the limits that cause them",
    "flow": "voltages, overloads and losses, also of a three-phase feeder",
    "schedule": "when batteries should charge and discharge, and what that saves",
    "bounds": "the change that congestion makes to prices, beside both bounds",
    "diagnose": "which limits make a feeder infeasible, and how far they must move",
    "edit": "add generators, set ratings and other limits, and save the feeder",
    "train": "train a surrogate that predicts cost and prices",
    "evaluate": "judge a trained surrogate on unseen scenarios",
    "plan": "which lines to upgrade",
    "sweep": "solve very many scenarios, and write the results to disk",
}

FAILED, BAD_INPUT, INFEASIBLE, INTERRUPTED, BROKEN_PIPE = 1, 2, 3, 130, 141


class CommandError(Exception):
    """End the command with a message on standard error and an exit status."""

    def __init__(self, message: str, status: int = FAILED) -> None:
        super().__init__(message)
        self.status = status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `argv`, the process is ours to set up."""
    try:
        args = on_deep_stack(_parse, sys.argv[1:] if argv is None else argv, argv is None)
        status = on_deep_stack(_run, args)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


def _parse(argv: Sequence[str], own_process: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="ldfjax",
        description="Optimal power flow and marginal prices on radial feeders.",
        epilog="Try `ldfjax prices case141_der`. Exit status: 2 for bad input, 3 for infeasible.",
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    parser.set_defaults(run=lambda args: _about(parser, args))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        if argv and argv[0] == name:  # importing JAX takes a second, so only the chosen one does
            if own_process:
                _set_up_process()
            module = importlib.import_module(f"ldfjax.cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser.parse_args(argv)


def _about(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    if args.version:
        print(f"ldfjax {__version__}")
    else:
        parser.print_help()
    return 0


def _run(args: argparse.Namespace) -> int:
    from ldfjax.errors import InputError, InputWarning

    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: _report(f"Warning: {message}", "yellow")
        try:
            return args.run(args)
        except InputError as error:
            _report(f"Error: {error}", "red")
            return BAD_INPUT
        except CommandError as error:
            _report(str(error), "red")
            return error.status
        except BrokenPipeError:
            raise
        except OSError as error:  # a full disk, or a path that may not even be looked at
            _report(f"Error: {error}", "red")
            return BAD_INPUT
        except MemoryError:
            _report("Error: out of memory. Try fewer scenarios at a time.", "red")
            return FAILED


def _report(message: str, style: str) -> None:
    from ldfjax.cli import console

    console.note(message, style=style)


def _set_up_process() -> None:
    """Compute in float64, keep compiled programs between runs, and print on any terminal."""
    # JAX and Numba make a million lasting objects, and sweeping them takes a sixth of a short run.
    gc.set_threshold(200_000)
    import jax

    atexit.register(gc.freeze)
    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (cache := _cache_directory()):
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        from ldfjax.layer import stored

        stored.keep_in(cache)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _cache_directory() -> Path | None:
    try:
        directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ldfjax/xla"
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # a read-only home, or none
        return None
    return directory if os.access(directory, os.W_OK) else None
