"""Splitting scenarios over devices and processes, on JAX's own sharding."""

import dataclasses
import os
import re
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike

from ldfjax.errors import InputError
from ldfjax.layer import Backend, Model, solve
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import batched_fields, padded

__all__ = ["data_mesh", "join_cluster", "solve_sharded"]

T = TypeVar("T")


def join_cluster(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Connect this process to the others of its job. Call it before anything else uses JAX.

    With no arguments JAX asks Slurm, Open MPI, Kubernetes or the TPU pod. Otherwise give all three.

    Args:
        coordinator: HOST:PORT, a free port on the machine of process 0, which listens on that
            host's address alone. The variable JAX_COORDINATOR_BIND_ADDRESS can name another.
        processes: how many there are.
        process_id: this one's number, from 0.
    """
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError("Give the coordinator, the number of processes and this process's id.")
    if coordinator is not None and not re.fullmatch(r".+:[0-9]+", coordinator):
        raise InputError(f"The coordinator must be HOST:PORT, not {coordinator!r}.")
    detection = "deactivate" if all(given) else None
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method=detection,
            # Left to itself JAX listens on every interface, and asks nobody for a password.
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS", coordinator),
        )
    except ValueError as error:
        raise InputError(f"Cannot join the cluster: {error}") from None


def leave_cluster() -> int:
    """Let the other processes end while this one works on alone. Returns the number that it had."""
    number = jax.process_index()
    jax.distributed.shutdown()
    return number


def data_mesh(devices: Sequence[Any] | None = None) -> Mesh:
    """One axis, "scenario", over some devices.

    Args:
        devices: by default, all devices of all processes.

    Returns:
        A mesh for `solve_sharded` and for training.
    """
    return Mesh(np.array(jax.devices() if devices is None else devices), ("scenario",))


def solve_sharded(
    scenarios: Feeder | ThreePhaseFeeder,
    mesh: Mesh,
    *,
    model: Model | None = None,
    backend: Backend = "auto",
    smoothing: ArrayLike = 0.0,
) -> Any:
    """`solve`, with the first batch axis split over a mesh. It works under `jit` and `grad`.

    Each device iterates until its own scenarios are done, with no communication.

    Args:
        scenarios: a batch of any length.
        mesh: from `data_mesh` or `jax.make_mesh`. The batch is split over all its axes.
        model, backend, smoothing: as for `solve`.

    Returns:
        What `solve` gives for every scenario.
    """
    if not scenarios.batch_shape:
        raise InputError("solve_sharded needs a batch of scenarios. Use solve for one.")
    mesh, count = _suited(mesh, scenarios), scenarios.batch_shape[0]
    short = -count % mesh.size
    scenarios = scenarios.select(padded(range(count), count + short) if short else slice(None))
    split = PartitionSpec(mesh.axis_names)
    by_field: dict[str, Any] = dict.fromkeys(scenarios.numbers(), PartitionSpec())
    by_field |= dict.fromkeys(batched_fields(scenarios), split)
    specs = dataclasses.replace(scenarios, **by_field)
    if mesh.explicit_axes:
        scenarios = jax.sharding.reshard(
            scenarios, jax.tree.map(partial(NamedSharding, mesh), specs)
        )
    solution = jax.shard_map(
        partial(
            solve,
            model=model,
            backend=backend,
            smoothing=smoothing,
        ),
        mesh=mesh,
        in_specs=(specs,),
        out_specs=split,
        check_vma=False,
    )(scenarios)
    if short and mesh.explicit_axes:
        solution = replicate(solution, mesh)  # such a mesh cannot split an axis unevenly
    return jax.tree.map(lambda field: field[:count], solution) if short else solution


def automatic(mesh: Mesh) -> Mesh:
    """The same devices, with XLA to choose how arrays are split. `jax.make_mesh` forbids that."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def shard(tree: T, mesh: Mesh) -> T:
    """Split the first axis of every leaf over the mesh."""
    return _constrain(tree, mesh, PartitionSpec(mesh.axis_names))


def replicate(tree: T, mesh: Mesh) -> T:
    """Put a copy of every leaf on each device of the mesh."""
    return _constrain(tree, mesh, PartitionSpec())


def _constrain(tree: T, mesh: Mesh, spec: PartitionSpec) -> T:
    mesh = _suited(mesh, tree)
    place = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
    return place(tree, NamedSharding(mesh, spec))


def _suited(mesh: Mesh, tree: Any) -> Mesh:
    """Keep explicit axes only in a program that already has them in its context or its arrays."""
    in_use = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    in_use.append(jax.sharding.get_abstract_mesh())
    return mesh if any(other.explicit_axes for other in in_use) else automatic(mesh)


def agree(value: Any) -> Any:
    """Process 0's number or array, on every process. Each waits here for process 0."""
    if jax.process_count() == 1:
        return value
    shared = multihost_utils.broadcast_one_to_all(np.asarray(value))
    return shared if np.ndim(value) else shared.item()


def wait_for_all() -> None:
    """Return once every process has come this far."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("ldfjax")
