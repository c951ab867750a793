"""Walking over the names that the package offers.

A path such as `ldfjax.to_frames.().buses` leads through attributes, and through results at `()`.
"""

import importlib.util
import inspect
from collections import deque
from pathlib import Path

import ldfjax

# These can be reached from a public name, but no page or `__all__` offers them.
INTERNAL = (
    "ldfjax.Feeder.layout",
    "ldfjax.Feeder.tree.rounds",
    "ldfjax.ThreePhaseFeeder.wiring",
    "ldfjax.io.matpower.draft_case.()",
    "ldfjax.io.pandapower.draft_net.()",
)


def modules():
    """Every module that declares an `__all__`, but the solver's, which no user calls."""
    root = Path(ldfjax.__file__).parent
    for path in sorted(root.rglob("*.py"), key=lambda path: (len(path.parts), path)):
        if "\n__all__ = " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
            if name.startswith("ldfjax.solver."):
                continue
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


def exports():
    for module in modules():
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


def _result(function):
    return getattr(inspect.unwrap(function), "__annotations__", {}).get("return")
