"""Hold every call in the tests to the package's shape annotations, such as `"*batch bus"`.

An axis has one size throughout a call, and a feeder among the arguments sets the sizes of `bus`,
`branch` and `generator`. A result with annotated fields, such as a `Solution`, is checked too.
"""

import functools
import inspect
import types
import typing

import jaxtyping
import numpy as np
from beartype.door import is_bearable
from jaxtyping import AbstractArray, Float, Real, Shaped, TypeCheckError, jaxtyped

AXES = {"bus": "bus_ids", "branch": "branch_ids", "generator": "gen_ids"}


def install():
    """Check the modules of ldfjax that are imported from now on."""
    # The hook puts `jaxtyping.jaxtyped` on everything. That would refuse bad input before the
    # package could, and the pytrees that JAX fills with placeholders.
    jaxtyping.jaxtyped = lambda typechecker: checked
    jaxtyping.install_import_hook("ldfjax", None)


def checked(function):
    """The function, checked each time that it returns."""
    if not inspect.isfunction(function) or function.__module__.startswith("ldfjax.solver"):
        return function  # Numba compiles the solver's formulas, and cannot see through a wrapper
    hints = shaped_hints(function)
    returned = function.__annotations__.get("return")
    kinds = typing.get_args(returned) if isinstance(returned, types.UnionType) else [returned]
    results = {kind: own for kind in kinds if (own := shaped_hints(kind))}
    if not (hints or results):
        return function
    signature, name = inspect.signature(function), f"{function.__module__}.{function.__qualname__}"

    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        result = function(*args, **kwargs)
        given = signature.bind(*args, **kwargs).arguments
        check(name, given | {"return": result}, hints, given.get("feeder"))
        fields = results.get(type(result), {})
        check(f"The result of {name}", {field: getattr(result, field) for field in fields}, fields)
        return result

    return wrapper


def shaped_hints(owner):
    hints = getattr(owner, "__annotations__", {})
    return {name: hint for name, hint in hints.items() if has_shape(hint)}


def has_shape(hint):
    if typing.get_origin(hint):
        return any(map(has_shape, typing.get_args(hint)))
    return inspect.isclass(hint) and issubclass(hint, AbstractArray)


def check(where, values, hints, feeder=None):
    with jaxtyped("context"):
        for axis, labels in AXES.items() if hasattr(feeder, "bus_ids") else ():
            isinstance(np.empty(len(getattr(feeder, labels))), Shaped[np.ndarray, axis])  # binds it
        for name, hint in hints.items():
            if name in values and not fits(values[name], hint):
                shapes = {key: getattr(x, "shape", type(x)) for key, x in values.items()}
                raise TypeCheckError(f"{where}: {name} is no {hint}. Got {shapes}.")


def fits(value, hint):
    """Any kind of array will do for JAX's, a list too, and whole numbers will do for floats."""
    if is_bearable(value, hint):
        return True
    if typing.get_origin(hint) is dict:
        return all(fits(entry, typing.get_args(hint)[1]) for entry in value.values())
    array = value if hasattr(value, "dtype") else np.asarray(value)
    for option in typing.get_args(hint) or [hint]:
        if inspect.isclass(option) and issubclass(option, AbstractArray):
            kind = Real if option.dtype is Float else option.dtype
            if isinstance(array, kind[typing.Any, option.dim_str]):
                return True
    return False
