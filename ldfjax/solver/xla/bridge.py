"""From packed tables to this driver's records, and back."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.packing import Job, pack, unpack
from ldfjax.solver.problem import (
    Bus,
    BusUnknowns,
    Offer,
    OfferUnknowns,
    Problem,
    Topology,
    Unknowns,
)
from ldfjax.solver.xla import differentiate, optimise

_RECORDS = Bus, Offer, Real, BusUnknowns, OfferUnknowns, BusUnknowns, OfferUnknowns


def run(job: Job, tree: Topology, tables: Sequence[Array], max_iterations: int) -> list[Array]:
    """Do a job on packed tables."""
    given = [
        unpack(record, jnp.moveaxis(table, 0, 2), axis=0)
        for record, table in zip(_RECORDS, tables, strict=False)
    ]
    problem = Problem(*given[:3])
    if job is Job.OPTIMISE:
        unknowns, outcome = optimise.run(tree, problem, max_iterations)
        results = [*unknowns, outcome]
    else:
        results = [*differentiate.run(tree, problem, Unknowns(*given[3:5]), Unknowns(*given[5:]))]
    return [jnp.moveaxis(pack(record, axis=0), 2, 0) for record in results]
