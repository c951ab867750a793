"""The interior-point method's tables in scratch memory."""

from typing import NamedTuple

from ldfjax.solver.arithmetic import Real, zeros_like
from ldfjax.solver.constraints.aggregate import Aggregate, AggregateScaling, single
from ldfjax.solver.constraints.rating import DiscRhs, DiscScaling
from ldfjax.solver.ipm import newton
from ldfjax.solver.ipm.far_end import EndLimit, EndPoint, EndResidual
from ldfjax.solver.ipm.newton import (
    BusPoint,
    BusResidual,
    BusRhs,
    BusScaling,
    OfferPoint,
    OfferScaling,
)
from ldfjax.solver.kernel import sweeps
from ldfjax.solver.kernel.forest import Forest
from ldfjax.solver.kernel.sweeps import KktSolver, System, count_balances
from ldfjax.solver.kernel.tables import Table, lay_out
from ldfjax.solver.kkt.bare_rating import BareStep
from ldfjax.solver.kkt.blocks import Pivot, Symmetric
from ldfjax.solver.models import Model
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.problem import Bus, BusUnknowns, OfferUnknowns, Outcome, Sides
from ldfjax.solver.triples import Triple


class AllBuses(NamedTuple):
    """A row for every bus, as before presolve."""

    data: Table[Bus]
    fixed: Table[Triple]  # the flows that presolve fixes, and the fall in `v` from a kept bus
    offset: Table[Sides]
    answer: Table[BusUnknowns]  # before the solve, the warm start


class OwnScaling(NamedTuple):
    """A `BusScaling` but for `mean_ratio`, which is 1 in a model without presolve."""

    inverse: Sides
    over_slack: Sides
    rating: DiscScaling


class KeptBuses(NamedTuple):
    data: Table[Bus]
    point: Table[BusPoint]
    aggregate: Table[Aggregate]
    scaling: Table[OwnScaling]
    mean_ratio: Table[Sides]
    residual: Table[BusResidual]
    rhs: Table[BusRhs]  # of the combined step. The affine one's costs less to find than to fetch.
    best: Table[BusPoint]


class FarEnds(NamedTuple):
    data: Table[Bus]
    limit: Table[EndLimit]
    point: Table[EndPoint]
    scaling: Table[DiscScaling]
    residual: Table[EndResidual]
    rhs: Table[DiscRhs]
    transfer: Table[Symmetric]
    pivot: Table[Pivot]
    step: Table[BareStep]
    best: Table[EndPoint]


class Offers(NamedTuple):
    point: Table[OfferPoint]
    scaling: Table[OfferScaling]
    rhs: Table[Sides]
    change: Table[Real]  # before the solve, the warm start
    answer: Table[OfferUnknowns]


class Balances(NamedTuple):
    price: Table[Real]
    residual: Table[Real]
    answer: Table[Real]


class Scalars(NamedTuple):
    barrier: Table[Real]
    is_warm: Table[Real]
    outcome: Table[Outcome]


class Work(NamedTuple):
    buses: KeptBuses
    offers: Offers
    balances: Balances
    system: System
    whole: AllBuses
    scalars: Scalars
    ends: FarEnds


def numbers(model: Model, solver: KktSolver, forest: Forest) -> int:
    """How many numbers of scratch memory `place` needs for each lane."""
    rows = {
        AllBuses: count_given(forest),
        KeptBuses: len(forest.parent),
        FarEnds: len(forest.near_row),
        Offers: len(forest.offer_bus),
        Balances: count_balances(forest),
        Scalars: 1,
    }
    own = sum(count * numbers_in(kind, model) for kind, count in rows.items())
    return own + sweeps.numbers(model, solver, forest)


def place(model: Model, solver: KktSolver, forest: Forest, memory: int, zero: Real) -> Work:
    whole, memory = lay_out(AllBuses, model, memory, count_given(forest), zero)
    buses, memory = lay_out(KeptBuses, model, memory, len(forest.parent), zero)
    ends, memory = lay_out(FarEnds, model, memory, len(forest.near_row), zero)
    offers, memory = lay_out(Offers, model, memory, len(forest.offer_bus), zero)
    balances, memory = lay_out(Balances, model, memory, count_balances(forest), zero)
    scalars, memory = lay_out(Scalars, model, memory, 1, zero)
    system = sweeps.place(model, solver, forest, memory, zero)
    return Work(buses, offers, balances, system, whole, scalars, ends)


def count_given(forest: Forest) -> int:
    """The rows of the job's tables of buses."""
    return len(forest.representative) + len(forest.near_row)


def bounds_of(model: Model, work: Work, i: int) -> Aggregate:
    alone = single(zeros_like(work.scalars.barrier[0]))
    return work.buses.aggregate[i] if model.HAS_PRESOLVE else alone


def set_scaling(model: Model, work: Work, i: int) -> None:
    voltage, disc = newton.scale_bus(work.buses.point[i], bounds_of(model, work, i))
    work.buses.scaling[i] = OwnScaling(voltage.inverse, voltage.over_slack, disc)
    if model.HAS_PRESOLVE:
        work.buses.mean_ratio[i] = voltage.mean_ratio


def scaling_of(model: Model, work: Work, i: int) -> BusScaling:
    inverse, over_slack, disc = work.buses.scaling[i]
    mean = work.buses.mean_ratio[i] if model.HAS_PRESOLVE else bounds_of(model, work, i).ratios
    return BusScaling(AggregateScaling(inverse, over_slack, mean), disc)


def offer_price(forest: Forest, work: Work, j: int) -> Real:
    i = forest.offer_bus[j]
    if sweeps.is_elastic(forest, j):
        return newton.rating_dual(work.buses.data[i], work.buses.point[i])
    return sweeps.offer_price(work.system, j, work.buses.point[i].node)


def above(forest: Forest, work: Work, i: int) -> Triple:
    """The parent's node unknowns, as the bus sees them."""
    return sweeps.passed(forest, i, work.buses.point[forest.parent[i]].node)


def elastic_output(forest: Forest, work: Work, i: int) -> Real:
    j = sweeps.elastic_offer(forest, i)
    return work.offers.point[j].output if j >= 0 else zeros_like(work.scalars.barrier[0])
