"""The scratch memory that the optimum and its derivative both need."""

from typing import Any, NamedTuple

from ldfjax.solver.arithmetic import Real
from ldfjax.solver.kernel.tables import Table, lay_out, load
from ldfjax.solver.kernel.three_phase.opf.forest import Forest, count_entries, count_indices
from ldfjax.solver.models.three_phase.opf.answer import Ending
from ldfjax.solver.models.three_phase.opf.draws import Band, Tilt
from ldfjax.solver.models.three_phase.opf.limits import Local
from ldfjax.solver.models.three_phase.opf.pivots import Pivot
from ldfjax.solver.models.three_phase.opf.problem import Offer
from ldfjax.solver.packing import numbers_in
from ldfjax.solver.phasors import Block, Phasor


class Vectors(NamedTuple):
    unknowns: Table[Phasor]
    residual: Table[Phasor]
    step: Table[Phasor]


class Blocks(NamedTuple):
    values: Table[Block]


class Pivots(NamedTuple):
    values: Table[Pivot]


class Legs(NamedTuple):
    demand: Table[Phasor]
    side: Table[Real]
    tilt: Table[Tilt]


class Limits(NamedTuple):
    bound: Table[Real]
    local: Table[Local]
    stiffness: Table[Real]


class Offers(NamedTuple):
    values: Table[Offer]


class Bands(NamedTuple):
    values: Table[Band]


class Emfs(NamedTuple):
    values: Table[Phasor]


class Endings(NamedTuple):
    values: Table[Ending]


class Work(NamedTuple):
    vectors: Vectors
    matrix: Table[Block]
    pivots: Table[Pivot]
    couplings: Table[Block]
    terms: Table[Block]
    feeds: Table[Block]
    emf: Table[Phasor]
    legs: Legs
    bands: Table[Band]
    offers: Table[Offer]
    limits: Limits
    ending: Table[Ending]


def count_numbers(forest: Forest) -> int:
    blocks = len(forest.coupling_row) + len(forest.term_column) + len(forest.feed_column)
    return (
        (count_indices(forest) + 1) * numbers_in(Vectors)
        + (count_entries(forest) + blocks) * numbers_in(Blocks)
        + len(forest.parent) * numbers_in(Pivots)
        + len(forest.emf_row) * numbers_in(Emfs)
        + len(forest.leg_curve) * numbers_in(Legs)
        + len(forest.curve_extras) * numbers_in(Bands)
        + len(forest.offer_column) * numbers_in(Offers)
        + len(forest.limit_kind) * numbers_in(Limits)
        + numbers_in(Endings)
    )


def lay_out_work(model: Any, forest: Forest, memory: int, zero: Real) -> tuple[Work, int]:
    vectors, memory = lay_out(Vectors, model, memory, count_indices(forest) + 1, zero)
    (matrix,), memory = lay_out(Blocks, model, memory, count_entries(forest), zero)
    (pivots,), memory = lay_out(Pivots, model, memory, len(forest.parent), zero)
    (couplings,), memory = lay_out(Blocks, model, memory, len(forest.coupling_row), zero)
    (terms,), memory = lay_out(Blocks, model, memory, len(forest.term_column), zero)
    (feeds,), memory = lay_out(Blocks, model, memory, len(forest.feed_column), zero)
    (emf,), memory = lay_out(Emfs, model, memory, len(forest.emf_row), zero)
    legs, memory = lay_out(Legs, model, memory, len(forest.leg_curve), zero)
    (bands,), memory = lay_out(Bands, model, memory, len(forest.curve_extras), zero)
    (offers,), memory = lay_out(Offers, model, memory, len(forest.offer_column), zero)
    limits, memory = lay_out(Limits, model, memory, len(forest.limit_kind), zero)
    (ending,), memory = lay_out(Endings, model, memory, 1, zero)
    vectors.unknowns[count_indices(forest)] = Phasor(zero, zero)
    return (
        Work(
            vectors,
            matrix,
            pivots,
            couplings,
            terms,
            feeds,
            emf,
            legs,
            bands,
            offers,
            limits,
            ending,
        ),
        memory,
    )


def refresh(table: Table[Any], rows: int, source: Any, first: int, width: int) -> None:
    """Load a table that the loops only read, unless it still holds what all scenarios share."""
    if first == 0 or len(source) > 1:
        load(table, rows, source, first, width)


def load_problem(forest: Forest, work: Work, inputs: Any, first: int, width: int) -> None:
    refresh(work.legs.demand, len(forest.leg_curve), inputs.demand, first, width)
    refresh(work.couplings, len(forest.coupling_row), inputs.couplings, first, width)
    refresh(work.terms, len(forest.term_column), inputs.terms, first, width)
    refresh(work.feeds, len(forest.feed_column), inputs.feeds, first, width)
    refresh(work.emf, len(forest.emf_row), inputs.emf, first, width)
    refresh(work.bands, len(forest.curve_extras), inputs.bands, first, width)
    refresh(work.offers, len(forest.offer_column), inputs.offers, first, width)
    refresh(work.limits.bound, len(forest.limit_kind), inputs.bounds, first, width)
