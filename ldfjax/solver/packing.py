"""Records of arrays as the float64 tables `[scenario, number, row]` that the drivers exchange.

A table with one scenario is shared by all. A job's inputs and outputs are tuples of tables, whose
annotations name the record in each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cache
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.ipm.sensitivity import PathPoint
from ldfjax.solver.models import Model
from ldfjax.solver.models.distflow.power_flow import Demand, Shares, Voltage
from ldfjax.solver.models.three_phase.opf.answer import Ending, Multiplier
from ldfjax.solver.phasors import Block, Phasor
from ldfjax.solver.problem import Bus, BusUnknowns, Offer, OfferUnknowns, Outcome, StorageBalance
from ldfjax.solver.triples import Triple


class OptimiseInputs(NamedTuple):
    """A `Problem`, and a `WarmStart` if there is one."""

    buses: Bus
    offers: Offer
    balances: StorageBalance
    barrier: Real
    start_buses: BusUnknowns
    start_output: Real
    start_energy_price: Real
    is_warm: Real


class OptimiseOutputs(NamedTuple):
    buses: BusUnknowns
    offers: OfferUnknowns
    energy_price: Real
    outcome: Outcome


class DifferentiateInputs(NamedTuple):
    """A problem, its optimum, and a right-hand side for the Hessian of its Lagrangian."""

    buses: Bus
    offers: Offer
    balances: StorageBalance
    point: PathPoint
    at_buses: BusUnknowns
    at_offers: OfferUnknowns
    at_energy_price: Real
    rhs_buses: BusUnknowns
    rhs_offers: OfferUnknowns
    rhs_energy_price: Real


class DifferentiateOutputs(NamedTuple):
    buses: BusUnknowns
    offers: OfferUnknowns
    energy_price: Real


class PowerFlowInputs(NamedTuple):
    buses: Bus
    shares: Shares
    load_p: Real  # in the order of `Topology.bus_place`
    load_q: Real
    generation: Demand  # for each offer


class PowerFlowOutputs(NamedTuple):
    lines: Triple  # the flows and the parent's v, in the order of `Topology.line_place`
    buses: Voltage
    status: Real


class PhaseFlowInputs(NamedTuple):
    """A three-phase power flow. The last four hold records of that model, which all share."""

    source: Phasor  # for each node
    settings: Real  # for each regulator and switched capacitor
    matrix: Phasor
    terms: Phasor
    legs: Phasor  # their admittance at the rated voltage
    curves: Any
    devices: Any
    regulators: Any
    switches: Any


class PhaseFlowOutputs(NamedTuple):
    voltage: Phasor
    settings: Real
    status: Real


class PhaseTangentInputs(NamedTuple):
    """Its Jacobian, with the slope of each leg's current by its voltage, and a right-hand side."""

    current: Phasor
    settings: Real
    matrix: Phasor
    terms: Phasor
    slopes: Block


class PhaseTangentOutputs(NamedTuple):
    voltage: Phasor


class PhaseOptimiseInputs(NamedTuple):
    """A warm start, and the tables of a three-phase `Problem`."""

    unknowns: Phasor
    duals: Real
    demand: Phasor
    couplings: Block
    terms: Block
    feeds: Block
    emf: Phasor
    bands: Any
    offers: Any
    bounds: Real
    penalties: Real
    scales: Any


class PhaseOptimiseOutputs(NamedTuple):
    unknowns: Phasor
    multipliers: Multiplier
    sides: Real
    ending: Ending


class PhaseDifferentiateInputs(NamedTuple):
    """A right-hand side for the Hessian of its Lagrangian, the point, and the problem."""

    rhs_unknowns: Phasor
    rhs_duals: Real
    unknowns: Phasor
    duals: Real
    compliance: Real
    sides: Real
    ending: Ending
    demand: Phasor
    couplings: Block
    terms: Block
    feeds: Block
    emf: Phasor
    bands: Any
    offers: Any
    bounds: Real


class PhaseDifferentiateOutputs(NamedTuple):
    unknowns: Phasor
    duals: Real


class Job(Enum):
    """What a driver can do."""

    OPTIMISE = OptimiseInputs, OptimiseOutputs
    DIFFERENTIATE = DifferentiateInputs, DifferentiateOutputs
    POWER_FLOW = PowerFlowInputs, PowerFlowOutputs
    PHASE_FLOW = PhaseFlowInputs, PhaseFlowOutputs
    PHASE_TANGENT = PhaseTangentInputs, PhaseTangentOutputs
    PHASE_OPTIMISE = PhaseOptimiseInputs, PhaseOptimiseOutputs
    PHASE_DIFFERENTIATE = PhaseDifferentiateInputs, PhaseDifferentiateOutputs

    def __init__(self, inputs: Any, outputs: Any) -> None:
        self.inputs, self.outputs = inputs, outputs

    def result_shapes(self, tables: Sequence[Any]) -> list[tuple[int, int, int]]:
        """A result has the rows of the argument in its place, and a status has one."""
        records = self.outputs.__annotations__.values()
        rows = [table.shape[2] for table in tables[: len(records)]]
        if self not in (Job.DIFFERENTIATE, Job.PHASE_TANGENT, Job.PHASE_DIFFERENTIATE):
            rows[-1] = 1
        pairs = zip(records, rows, strict=True)
        return [(count_scenarios(tables), numbers_in(record), count) for record, count in pairs]


@dataclass(frozen=True)
class Method:
    """The static arguments of a job."""

    model: Model
    backend: str
    max_iterations: int
    level_size: int  # the buses that the xla driver visits at once
    rating_leaves: int  # the last kept buses: leaves with a rating and offers, and nothing else
    is_plain: bool = False  # every `Circuit` is zero from its `current_p` on

    def __repr__(self) -> str:
        return f"{self.model.NAME} on {self.backend}"


def count_scenarios(tables: Sequence[Any]) -> int:
    return next((table.shape[0] for table in tables if table.shape[0] != 1), 1)


def resolve(record: Any, model: Model | None) -> Any:
    """The class that one of `placeholders` stands for. Any other stays as it is."""
    return getattr(model, get_args(record)[1]) if get_origin(record) is Annotated else record


@cache
def numbers_in(record: Any, model: Model | None = None) -> int:
    """How many numbers a record holds, or one row of each of a `NamedTuple` of tables."""
    record = resolve(record, model)
    if get_args(record):
        return numbers_in(get_args(record)[0], model)
    if not hasattr(record, "_fields"):
        return 1
    return sum(numbers_in(field, model) for field in record.__annotations__.values())


def pack(record: Any, axis: int = 1) -> Array:
    """Stack a record's arrays along `axis`."""
    return jnp.stack(jnp.broadcast_arrays(*jax.tree.leaves(record)), axis)


def unpack(record: Any, table: Array, model: Model | None = None, axis: int = 1) -> Any:
    """Undo `pack`, given the record's class."""

    def fill(kind: Any, numbers: Iterator[Array]) -> Any:
        if not hasattr(kind := resolve(kind, model), "_fields"):
            return next(numbers)
        return kind(*(fill(field, numbers) for field in kind.__annotations__.values()))

    return fill(record, iter(jnp.unstack(table, axis=axis)))
