"""Derivatives against central differences, for every field of a pytree in one batch."""

import jax
import numpy as np


def floats(answer):
    fields = vars(answer).items()
    return {k: v for k, v in fields if hasattr(v, "dtype") and v.dtype.kind == "f"}


def one_direction_per_field(tree, rng):
    """A batch of copies, and for copy k a random relative change of field k alone."""
    leaves, layout = jax.tree.flatten(jax.device_get(tree))
    changes = []
    for pick, leaf in zip(np.eye(len(leaves)), leaves, strict=True):
        size = np.where(np.isfinite(leaf), leaf, 0.0)
        changes.append(np.multiply.outer(pick, size * rng.uniform(-1, 1, np.shape(leaf))))
    copies = [np.stack([leaf] * len(leaves)) for leaf in leaves]
    return layout.unflatten(copies), layout.unflatten(changes)


def assert_matches_differences(slopes, function, batch, direction, price=1.0, either_side=False):
    """For each output and copy, the worst error must be under 1e-4 of the largest derivative.

    No one step suits every field, for some curve sharply and others drown in rounding. A derivative
    of zero has no relative error, so it is judged in the output's own unit. Where a step
    may take the solve to another local optimum, `either_side` also tries the one-sided differences.
    """
    errors = dict.fromkeys(slopes, np.inf)
    here = jax.device_get(function(batch)) if either_side else None
    for step in (1e-5, 1e-4, 1e-6, 1e-3, 1e-2, 3e-2):
        ahead, behind = (
            jax.device_get(function(jax.tree.map(lambda x, dx, h=h: x + h * dx, batch, direction)))
            for h in (step, -step)
        )
        for name, slope in jax.device_get(slopes).items():
            changes = [(ahead[name] - behind[name]) / 2]
            if either_side:
                changes += [ahead[name] - here[name], here[name] - behind[name]]
            unit = price if "price" in name or name == "cost" else 1.0
            for change in changes:
                expected = np.reshape(change / step, (len(slope), -1))
                error = abs(slope.reshape(expected.shape) - expected).max(axis=1)
                size = abs(expected).max(axis=1) + 1e-3 * unit
                errors[name] = np.fmin(errors[name], error / size)
        if not (
            wrong := {
                k: f"{e.argmax()}: {e.max():.1e}" for k, e in errors.items() if e.max() >= 1e-4
            }
        ):
            return
    raise AssertionError(f"By output, the worst copy and its error: {wrong}")


def side_by_side(tree):
    """The leaves of a batch as one output."""
    return jax.numpy.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(tree)])


def weighted_sum(outputs):
    """One number that depends on every entry of every output."""
    rng = np.random.default_rng(0)
    return sum((rng.normal(size=x.shape[1:]) * x).sum() for x in jax.tree.leaves(outputs))
