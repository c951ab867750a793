"""The layer itself."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import units
from ldfjax.layer.precision import in_float64
from ldfjax.layer.screening import screen
from ldfjax.layer.solution import Solution
from ldfjax.network import Feeder
from ldfjax.solver.dispatch import Settings
from ldfjax.solver.implicit import optimal_value, optimum
from ldfjax.solver.lagrangian import objective
from ldfjax.solver.status import Status

Backend = Literal["auto", "cpu", "xla", "cvxpylayers"]


class _Options(NamedTuple):
    backend: str
    max_iterations: int
    exact: bool  # whether smoothing is known to be zero
    has_taps: bool  # false only if every tap is known to be 1, which makes a smaller program


def solve(
    feeder: Feeder,
    *,
    backend: Backend = "auto",
    smoothing: ArrayLike = 0.0,
    max_iterations: int = 500,
    constraints: Callable[..., Any] | None = None,
) -> Solution:
    """Find the cheapest dispatch that meets every limit, and its prices.

    Every output can be differentiated by every number in `feeder`, to any order. The solver works
    in float64 whatever the program does, and the outputs have the dtype of the inputs.

    Args:
        feeder: one scenario, or a batch.
        backend: "cpu" for the compiled kernel, "xla" for pure JAX, or "auto" for the one that suits
            the platform being compiled for. "cvxpylayers" is the slow reference.
        smoothing: stop on the central path where the duality gap is this share of the cost scale:
            about total demand times the root mean square of the offers' costs. There every output
            is smooth, whereas exact prices are flat or jump.
        max_iterations: give up on a scenario after this many steps.
        constraints: your own constraints, for the "cvxpylayers" back end.

    >>> import ldfjax
    >>> feeder = ldfjax.load("case141_der")
    >>> print(f"{solve(feeder).cost:.3f}")
    393.134
    """
    if not isinstance(feeder, Feeder):
        raise InputError(f"solve needs a Feeder, not a {type(feeder).__name__}. Use ldfjax.load.")
    if backend not in ("auto", "cpu", "xla", "cvxpylayers"):
        raise InputError(f'backend must be "auto", "cpu", "xla" or "cvxpylayers", not {backend!r}.')
    if not (isinstance(max_iterations, int | np.integer) and max_iterations > 0):
        raise InputError(f"max_iterations must be a positive integer, not {max_iterations!r}.")
    if np.ndim(smoothing) or not _is_traced_or(smoothing, lambda value: 0 <= value < np.inf):
        raise InputError(f"smoothing must be one finite number, zero or more, not {smoothing}.")
    exact = not _is_traced_or(smoothing, lambda value: value > 0)

    if backend == "cvxpylayers":
        from ldfjax.reference import solve_with_cvxpylayers

        if not exact:
            raise InputError('The "cvxpylayers" back end has no smoothing. Use backend="auto".')
        fields = dict(solve_with_cvxpylayers(feeder, constraints=constraints))
        del fields["s_price"]
        return Solution(**fields)
    if constraints is not None:
        raise InputError('Your own constraints need backend="cvxpylayers".')

    has_taps = _is_traced_or(feeder.tap, lambda tap: np.any(tap != 1))
    options = _Options(backend, int(max_iterations), exact, has_taps)
    with jax.disable_jit(False):  # those who debug their own program need not step through this
        return _compiled(feeder, smoothing, options)


def _is_traced_or(value: ArrayLike, test: Callable[[Any], Any]) -> bool:
    return isinstance(value, jax.core.Tracer) or bool(test(np.asarray(value)))


@partial(jax.jit, static_argnums=2)
def _compiled(feeder: Feeder, smoothing: Array, options: _Options) -> Solution:
    return in_float64(partial(_solve, options=options), feeder, smoothing)


def _solve(feeder: Feeder, smoothing: Array, options: _Options) -> Solution:
    batch = feeder.batch_shape
    dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(feeder)))

    def flatten(array: Array) -> Array:
        rows = array.shape[-1]
        return jnp.broadcast_to(array, (*batch, rows)).reshape(math.prod(batch), rows)

    def unflatten(array: Array) -> Array:
        return array.reshape(batch + array.shape[1:])

    feeder, smoothing = jax.tree.map(lambda leaf: leaf.astype(float), (feeder, smoothing))
    feeder, valid = screen(feeder)
    problem, scales = units.to_problem(feeder, smoothing, options.has_taps)
    problem = jax.tree.map(flatten, problem)

    settings = Settings(units.topology(feeder.tree), options.backend, options.max_iterations)
    at, outcome = optimum(settings, problem)
    if options.exact:
        value = optimal_value(settings, problem, at)
    else:
        value = objective(problem.offers, at.offers.output)
    at, outcome, value = jax.tree.map(unflatten, (at, outcome, value))

    status = jnp.where(valid, outcome.status[..., 0].astype("int32"), int(Status.INVALID))
    ok = status == int(Status.OK)
    cost = value * (scales.power * scales.price)[..., 0] + feeder.fixed_cost
    fields = {
        name: jnp.where(ok[..., None], array, jnp.nan).astype(dtype)
        for name, array in units.from_unknowns(feeder, at, scales).items()
    }
    return Solution(
        cost=jnp.where(ok, cost, jnp.nan).astype(dtype),
        **fields,
        status=status,
        ok=ok,
        iterations=outcome.iterations[..., 0].astype("int32"),
    )
