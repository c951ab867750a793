"""A float64 island in a float32 program.

`with jax.enable_x64(True)` covers a function only while it is traced. JAX differentiates,
transposes and batches it later, outside the block, and some of its rules then fall back to float32.
The primitive here holds the function, and applies every transformation to it inside the block.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo as hlo
from jax.interpreters import ad, batching, mlir


def in_float64(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function`, which must close over no tracer, with float64 enabled."""
    if jax.dtypes.canonicalize_dtype(float) == jnp.float64:
        return function(*args)
    return _call(function, *args)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(True):
        body, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        results = _primitive.bind(*jax.tree.leaves(args), body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*args: Any, body: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return jaxpr_as_fun(body)(*args)


def _run(body: ClosedJaxpr, *parts: dict[int, Any]) -> dict[int, Any]:
    """Run `body` on arguments given by position, in any number of parts."""
    args = {index: arg for part in parts for index, arg in part.items()}
    return dict(enumerate(jaxpr_as_fun(body)(*(args[index] for index in range(len(args))))))


def _split(values: Sequence[Any], test: Callable[[int], bool]) -> tuple[dict[int, Any], ...]:
    """The values whose positions pass the test, and the others."""
    indices = range(len(values))
    return tuple({i: values[i] for i in indices if test(i) == side} for side in (True, False))


def _jvp(primals: Any, tangents: Any, *, body: ClosedJaxpr) -> tuple[list[Any], list[Any]]:
    """Split the body into two islands, of which the second is linear and so can be transposed."""
    moving, _ = _split(tangents, lambda i: not isinstance(tangents[i], ad.Zero))

    def forward(active: dict[int, Any], fixed: dict[int, Any]) -> Any:
        def floats_and_rest(active: dict[int, Any]) -> Any:
            results = list(_run(body, active, fixed).values())
            return _split(results, lambda i: jnp.issubdtype(results[i].dtype, jnp.floating))

        return jax.linearize(floats_and_rest, active, has_aux=True)

    floats, linear, rest = _call(forward, *_split(primals, moving.__contains__))
    changes = _call(lambda linear, moving: linear(moving), linear, moving)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in body.out_avals]
    results = floats | rest
    return [results[i] for i in range(len(zeros))], [
        changes.get(*zero) for zero in enumerate(zeros)
    ]


def _transpose(cotangents: Any, *args: Any, body: ClosedJaxpr) -> list[Any]:
    unknown, known = _split(args, lambda i: ad.is_undefined_primal(args[i]))
    used, _ = _split(cotangents, lambda i: not isinstance(cotangents[i], ad.Zero))

    def backward(known: dict[int, Any], used: dict[int, Any]) -> Any:
        def linear(inputs: dict[int, Any]) -> dict[int, Any]:
            results = _run(body, inputs, known)
            return {i: results[i] for i in used}

        return jax.linear_transpose(linear, {i: arg.aval for i, arg in unknown.items()})(used)[0]

    results = _call(backward, known, used) if used else {}
    return [results.get(i) for i in range(len(args))]


def _batch(args: Any, axes: Any, *, body: ClosedJaxpr) -> tuple[Any, list[int | None]]:
    # Map only the results that a mapped argument reaches, so that index arrays stay constant.
    reached = {id(var) for var, axis in zip(body.invars, axes, strict=True) if axis is not None}
    for equation in body.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    out_axes = [0 if id(var) in reached else None for var in body.outvars]
    return _call(jax.vmap(jaxpr_as_fun(body), tuple(axes), out_axes), *args), out_axes


def _lower(context: Any, *args: Any, body: ClosedJaxpr) -> Any:
    # An exported program passes its platform and symbolic sizes as integers of the default width.
    wide = ir.RankedTensorType.get([], ir.IntegerType.get_signless(64))
    context = context.replace(dim_var_values=[hlo.convert(wide, v) for v in context.dim_var_values])
    with jax.enable_x64(True):
        return mlir.lower_fun(jaxpr_as_fun(body), multiple_results=True)(context, *args)


_primitive = Primitive("ldfjax_in_float64")
_primitive.multiple_results = True
_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, body: body.out_avals)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, _lower)
