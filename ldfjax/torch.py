"""The layer for PyTorch: `solve`, `schedule`, `power_flow` and `project` as autograd functions.

Pass any field of the feeder as a tensor, as in `solve(feeder, p_demand=x).price_p`. The result has
the fields of its JAX namesake, as tensors on the device of those given. They are float64 if one of
those is, whatever `jax_enable_x64` says, and otherwise float32.
"""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike

from ldfjax import layer
from ldfjax.errors import InputError
from ldfjax.layer import (
    Backend,
    Model,
    PowerFlow,
    Schedule,
    Solution,
    ThreePhaseFlow,
    ThreePhaseSolution,
)
from ldfjax.layer.options import HasFeeder, feeder_of
from ldfjax.layer.scheduling import hours_of
from ldfjax.network import Feeder, Storage, ThreePhaseFeeder
from ldfjax.network.storage import STORAGE_FIELDS
from ldfjax.solver.targets.processes import refuse_after_fork

try:
    import torch
    from torch import Tensor
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'ldfjax.torch needs PyTorch. Install it with `pip install "ldfjax[torch]"`, or choose a '
        "build at pytorch.org: the one for CPUs is far smaller.",
        name="torch",
    ) from error

__all__ = ["power_flow", "project", "schedule", "solve"]

# At its first use JAX would reserve three quarters of a GPU, and leave PyTorch too little.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def solve(
    feeder: Feeder | ThreePhaseFeeder,
    *,
    model: Model | None = None,
    backend: Backend = "auto",
    smoothing: Tensor | float = 0.0,
    max_iterations: int = 500,
    constraints: Callable[..., Any] | None = None,
    start: Solution | ThreePhaseSolution | None = None,
    **tensors: Tensor | ArrayLike,
) -> Solution | ThreePhaseSolution:
    """Find the cheapest dispatch that meets every limit, and its prices.

    Args:
        feeder: one scenario, or a batch.
        model, backend, smoothing, max_iterations, constraints, start: as in `ldfjax.solve`.
        **tensors: fields of the feeder to replace, in its units and with any batch axes.

    Returns:
        A `Solution` or a `ThreePhaseSolution` of tensors.
    """
    options = dict(model=model, backend=backend, smoothing=smoothing, max_iterations=max_iterations)
    return _call(layer.solve, feeder, tensors, constraints=constraints, start=start, **options)


def schedule(
    feeder: Feeder | HasFeeder,
    storage: Storage | None = None,
    *,
    hours: Tensor | ArrayLike | None = None,
    model: Model = "linear",
    backend: Backend = "auto",
    smoothing: Tensor | float = 0.0,
    max_iterations: int = 500,
    start: Schedule | None = None,
    **tensors: Tensor | ArrayLike,
) -> Schedule:
    """Find the cheapest way to run the generators and batteries through a horizon.

    Args:
        feeder: the periods, or what `read_scenarios` returns. Its last batch axis is time, once
            `tensors` are in place.
        storage: the batteries.
        hours, model, backend, smoothing, max_iterations, start: as in `ldfjax.schedule`.
        **tensors: fields of the feeder or of the storage to replace, in their units. `s_max` is
            the generators', and `battery_s_max` the batteries'.

    Returns:
        A `Schedule` of tensors.
    """
    options = dict(model=model, backend=backend, smoothing=smoothing, max_iterations=max_iterations)
    hours = hours_of(feeder) if hours is None else hours
    given = dict(storage=storage, hours=hours, start=start)
    return _call(layer.schedule, feeder_of(feeder), tensors, **given, **options)


def power_flow(
    feeder: Feeder | ThreePhaseFeeder,
    p_gen: Tensor | ArrayLike | None = None,
    q_gen: Tensor | ArrayLike | None = None,
    *,
    model: Model = "ac",
    backend: Backend = "auto",
    **tensors: Tensor | ArrayLike,
) -> PowerFlow | ThreePhaseFlow:
    """Find the voltages, flows and losses of a given dispatch, and the limits that it breaks.

    It takes no `control`, since that must be a JAX function.

    Args:
        feeder: one scenario, or a batch.
        p_gen, q_gen: each generator's output in MW and MVAr, shaped `[*batch, generator]`. A
            three-phase feeder has defaults.
        model, backend: as in `ldfjax.power_flow`.
        **tensors: fields of the feeder to replace, in its units and with any batch axes.

    Returns:
        A `PowerFlow` or a `ThreePhaseFlow` of tensors.
    """
    if "control" in tensors:
        raise InputError("A control must be a JAX function, so use ldfjax.power_flow for it.")
    options = dict(model=model, backend=backend)
    return _call(layer.power_flow, feeder, tensors, p_gen=p_gen, q_gen=q_gen, **options)


def project(
    feeder: Feeder | ThreePhaseFeeder,
    *,
    p_gen: Tensor | ArrayLike,
    q_gen: Tensor | ArrayLike | None = None,
    weights: Tensor | ArrayLike = 1.0,
    model: Model = "ac",
    backend: Backend = "auto",
    smoothing: Tensor | float = 0.0,
    max_iterations: int = 500,
    **tensors: Tensor | ArrayLike,
) -> Solution | ThreePhaseSolution:
    """Find the dispatch nearest to a wish that meets every limit.

    Args:
        feeder: one scenario, or a batch.
        p_gen, q_gen: the wish in MW and MVAr, shaped `[*batch, generator]`.
        weights, model, backend, smoothing, max_iterations: as in `ldfjax.project`.
        **tensors: fields of the feeder to replace, in its units and with any batch axes.

    Returns:
        A `Solution` or a `ThreePhaseSolution` of tensors.
    """
    options = dict(model=model, backend=backend, smoothing=smoothing, max_iterations=max_iterations)
    wish = dict(p_gen=p_gen, q_gen=q_gen, weights=weights)
    return _call(layer.project, feeder, tensors, **wish, **options)


@torch.compiler.disable  # `torch.compile` runs it as it is, between two graphs
def _call(function: Callable[..., Any], feeder: Any, fields: Any, **keywords: Any) -> Any:
    """`function(feeder.replace(**fields), **keywords)`, with tensors in place of arrays."""
    if not isinstance(feeder, Feeder | ThreePhaseFeeder):
        raise InputError(f"Pass a Feeder, not a {type(feeder).__name__}. Use ldfjax.load.")
    refuse_after_fork()
    values = fields | keywords
    tensors = {name: values.pop(name) for name in list(values) if torch.is_tensor(values[name])}
    dtype = functools.reduce(torch.promote_types, (t.dtype for t in tensors.values()), torch.float)
    device = next((t.device for t in tensors.values() if not t.is_cpu), torch.device("cpu"))
    shared = _shared_device(device, values["backend"])
    if "start" in values:  # it is not differentiated, so its tensors need no autograd
        values["start"] = jax.tree.map(
            lambda x: _as_array(x.to(shared)) if torch.is_tensor(x) else x, values["start"]
        )
    structure: Any = None

    def flat(feeder: Any, values: dict[str, Any], *arrays: Array) -> list[Array]:
        nonlocal structure
        values = values | dict(zip(tensors, arrays, strict=True))
        if isinstance(storage := values.get("storage"), Storage):
            own = {"battery_s_max" if name == "s_max" else name: name for name in STORAGE_FIELDS}
            changes = {own[name]: values.pop(name) for name in fields if name in own}
            values["storage"] = storage.replace(**changes)
        feeder = feeder.replace(**{name: values.pop(name) for name in fields if name in values})
        leaves, structure = jax.tree.flatten(function(feeder, **values))
        return leaves

    inputs = [t.to(shared, None if t.is_floating_point() else dtype) for t in tensors.values()]
    results = _apply(Partial(flat, feeder, values), inputs)
    leaves = [t.to(device, dtype if tensors and t.is_floating_point() else None) for t in results]
    return jax.tree.unflatten(structure, leaves)


def _shared_device(given: torch.device, backend: Backend) -> torch.device:
    """Where JAX takes the tensors over, and so where it runs."""
    if jax.default_backend() == "gpu":
        if given.type == "cuda":
            return given
        if backend == "cuda" and torch.cuda.is_available():
            return torch.device("cuda")
    return torch.device("cpu")


def _as_array(tensor: Tensor) -> Array:
    """The same memory. On a GPU, DLPack makes JAX's stream wait for PyTorch's."""
    with jax.enable_x64(True):
        return jnp.from_dlpack(tensor.detach().resolve_neg().contiguous())


@dataclasses.dataclass(eq=False)
class _Step:
    """One call of a JAX function from arrays to a list of arrays."""

    function: Partial  # a pytree, which shows the arrays that it holds
    moving: list[int]  # the positions of the inputs that need a gradient
    pullback: Any = None


def _apply(function: Partial, tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
    moving = [i for i, t in enumerate(tensors) if t.requires_grad and torch.is_grad_enabled()]
    return _Function.apply(_Step(function, moving), *tensors)


class _Function(torch.autograd.Function):
    """Each derivative of a step, and its batched form, is another step. So they all compose."""

    @staticmethod
    def forward(step: _Step, *tensors: Tensor) -> tuple[Tensor, ...]:
        with jax.enable_x64(True):
            arrays = list(map(_as_array, tensors))
            if step.moving:
                _, step.pullback, results = _linearise(step.function, step.moving, arrays)
            else:
                results = step.function(*arrays)
            # JAX must have read the inputs before the caller may change them.
            jax.block_until_ready((results, step.pullback))
        return _hand_over(results, held=(arrays, step.function, step.pullback))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.step, *tensors = inputs
        ctx.is_float = [t.is_floating_point() for t in output]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        step, tensors = ctx.step, ctx.saved_tensors  # which raises if one was changed in place
        moving = [i for i, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        floats = list(itertools.compress(cotangents, ctx.is_float))

        def pull(function: Partial, *arrays: Array) -> Any:
            _, pullback, _ = _linearise(function, moving, arrays[: len(tensors)])
            return pullback(list(arrays[len(tensors) :]))

        if torch.is_grad_enabled() or moving != step.moving:  # to be differentiated again
            gradients = _apply(Partial(pull, step.function), [*tensors, *floats])
        else:
            gradients = _apply(Partial(lambda f, *arrays: f(list(arrays)), step.pullback), floats)
        by_position = dict(zip(moving, gradients, strict=True))
        return None, *map(by_position.get, range(len(tensors)))

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor) -> tuple[Tensor | None, ...]:
        def push(function: Partial, *arrays: Array) -> list[Array]:
            _, changes = jax.jvp(function, arrays[: len(tangents)], arrays[len(tangents) :])
            return list(itertools.compress(changes, ctx.is_float))

        changes = iter(_apply(Partial(push, ctx.step.function), [*ctx.saved_tensors, *tangents]))
        return tuple(next(changes) if is_float else None for is_float in ctx.is_float)

    @staticmethod
    def vmap(_: Any, axes: Any, step: _Step, *tensors: Tensor) -> tuple[Any, Any]:
        mapped = Partial(lambda f, *arrays: jax.vmap(f, axes[1:])(*arrays), step.function)
        results = _apply(mapped, tensors)
        return results, (0,) * len(results)


def _linearise(function: Partial, moving: list[int], arrays: Sequence[Array]) -> Any:
    """`jax.vjp` of the float results by the moving inputs, and then all the results."""

    def floats(*moved: Array) -> tuple[list[Array], list[Array]]:
        results = function(
            *(dict(enumerate(arrays)) | dict(zip(moving, moved, strict=True))).values()
        )
        return [array for array in results if jnp.issubdtype(array.dtype, jnp.floating)], results

    return jax.vjp(floats, *(arrays[i] for i in moving), has_aux=True)


def _hand_over(results: Sequence[Array], held: Any) -> tuple[Tensor, ...]:
    """Share each result's memory, unless a change in place would then reach another array."""
    taken = {a.unsafe_buffer_pointer() for a in jax.tree.leaves(held) if isinstance(a, jax.Array)}
    tensors = []
    for tensor in map(torch.from_dlpack, results):
        tensors.append(tensor.clone() if tensor.data_ptr() in taken else tensor)
        taken.add(tensor.data_ptr())
    return tuple(tensors)
