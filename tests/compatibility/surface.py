"""What a user's program can rely on: names, arguments, defaults, fields and flags.

To record a release: `python -m tests.compatibility.surface > tests/compatibility/VERSION.json`.

A path such as `ldfjax.to_frames.().buses` leads through attributes, and through results at `()`.
A signature is a list such as `["feeder", "*", "backend='auto'"]`, and so is a command's.
"""

import argparse
import dataclasses
import enum
import functools
import importlib.util
import inspect
import json
import types
from collections import deque
from pathlib import Path

import ldfjax
from ldfjax.cli.main import COMMANDS

# These can be reached from a public name, but no page or `__all__` offers them.
INTERNAL = (
    "ldfjax.Feeder.layout",
    "ldfjax.Feeder.tree.rounds",
    "ldfjax.io.matpower.draft_case.()",
    "ldfjax.io.pandapower.draft_net.()",
)


def modules():
    """Every module that declares an `__all__`. Reading the text spares importing the others."""
    root = Path(ldfjax.__file__).parent
    for path in sorted(root.rglob("*.py"), key=lambda path: (len(path.parts), path)):
        if "\n__all__ = " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            if name != "ldfjax.torch" or importlib.util.find_spec("torch"):
                yield name.removesuffix(".__init__")


def is_ours(value):
    return isinstance(value, type) and value.__module__.startswith("ldfjax.")


def is_function(value):
    return inspect.isroutine(inspect.unwrap(value))  # also one under `jax.jit`


def children(value):
    """What a module, function or class leads to. A field stands for the class that it holds."""
    if inspect.ismodule(value):
        return {name: getattr(value, name) for name in value.__all__}
    if is_function(value):
        return {"()": result} if is_ours(result := _result(value)) else {}
    found = {}
    for base in filter(is_ours, reversed(getattr(value, "__mro__", ()))):
        for name, member in vars(base).items():
            getter = getattr(member, "fget", getattr(member, "func", None))
            found[name] = _result(getter) if getter else getattr(base, name, None)
        found |= inspect.get_annotations(base)
    return {name: child for name, child in found.items() if not name.startswith("_")}


def follow(path):
    """The object at a path, or `KeyError`."""
    module = max((name for name in _modules() if path.startswith(f"{name}.")), key=len)
    steps = path.removeprefix(f"{module}.").split(".")
    start = importlib.import_module(module)
    return functools.reduce(lambda value, step: children(value)[step], steps, start)


def describe(value):
    """What must last of an object, beside its name."""
    if isinstance(value, enum.Enum):
        return value.value
    if is_function(value):
        return signature(value)
    if not is_ours(value) or issubclass(value, enum.Enum) or dataclasses.is_dataclass(value):
        return None
    if issubclass(value, Exception):
        return f"caught as {value.__base__.__name__}"
    if issubclass(value, tuple):  # it cannot even gain a field
        return f"unpacks into {', '.join(value._fields)}"
    return signature(value)


def signature(function):
    words = []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            words.append("*..." if parameter.kind is parameter.VAR_POSITIONAL else "**...")
        else:
            words.append(name + _default(parameter.default, parameter.default is parameter.empty))
    return words


def flags(command):
    """The arguments of a command, or `KeyError`."""
    parser = argparse.ArgumentParser(description=COMMANDS[command], add_help=False)
    importlib.import_module(f"ldfjax.cli.{command}").add_arguments(parser)
    positional, named = [], ["*"]
    for action in parser._actions:
        default = _default(action.default, action.required)
        for flag in action.option_strings:
            named += [flag + default, *(f"{flag} {choice}=" for choice in action.choices or ())]
        if not action.option_strings:
            positional.append(f"argument {len(positional) + 1}{default}")
    return positional + named


def exports():
    for module in _modules():
        for name, value in children(importlib.import_module(module)).items():
            yield f"{module}.{name}", value


def walk():
    """Yield each public object under its shortest path, and None under any other."""
    seen, queue = set(), deque(exports())
    while queue:
        path, value = queue.popleft()
        if path in INTERNAL:
            continue
        if not (is_ours(value) or is_function(value)):
            yield path, value
        elif value not in seen:
            seen.add(value)
            queue += ((f"{path}.{name}", child) for name, child in children(value).items())
            yield path, value
        elif not path.endswith("()"):
            yield path, None


def record():
    found = {path: describe(value) for path, value in walk()}
    return found | {f"$ ldfjax {command}": flags(command) for command in COMMANDS}


@functools.cache
def _modules():
    return list(modules())


def _result(function):
    """What a function returns. Of `New | Old`, an old program gets the last."""
    hint = getattr(inspect.unwrap(function), "__annotations__", {}).get("return")
    return hint.__args__[-1] if isinstance(hint, types.UnionType) else hint


def _default(value, required):
    return "" if required else f"={getattr(value, '__name__', None) or repr(value)}"


if __name__ == "__main__":
    lines = (f"{json.dumps(path)}: {json.dumps(told)}" for path, told in sorted(record().items()))
    print("{", ",\n".join(lines), "}", sep="\n")
