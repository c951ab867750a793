"""A three-phase problem's structure as the loops read it."""

from typing import NamedTuple

from ldfjax.solver.kernel.forest import Floats, Indices


class Forest(NamedTuple):
    """Pivot `k` has its unknown at the *index* `2k`, and its multiplier at `2k + 1`.

    The ground's index follows them all. The KKT matrix keeps its upper triangle: for each pivot its
    own three blocks, and then two for each index of its *front*, the later ones that it touches. A
    *place* is twice an entry's number, plus one if what goes there must be transposed.
    """

    parent: Indices  # of each pivot, in the tree of the elimination
    front_start: Indices
    front: Indices
    update_start: Indices
    update: Indices  # for each pair in a front, the entry that their product hits

    # For each index, its residual counts as `weight / (per_power × power + floor)`.
    weight: Floats
    per_power: Floats
    floor: Floats

    coupling_row: Indices
    coupling_column: Indices
    coupling_place: Indices
    emf_row: Indices
    offer_column: Indices  # the first is the source's

    leg_ends: Indices  # for each, the voltages at its two ends, and then their multipliers
    leg_curve: Indices
    leg_per_kv: Floats
    feed_column: Indices  # for the last legs, which are generators'
    curve_extras: Indices
    jump_leg: Indices  # those whose curve jumps
    jump_limit: Indices  # for each, a floor on its voltage, which a ceiling follows
    stamp_start: Indices  # for each leg and each of its four blocks, where that is added
    stamp_place: Indices
    stamp_sign: Floats

    term_start: Indices  # of each gauge
    term_column: Indices  # rising within it
    pair_start: Indices
    pair_entry: Indices  # for each pair of its terms

    limit_start: Indices  # of each gauge
    limit_form: Floats  # four for each
    limit_weight: Floats  # its part of the barrier
    limit_scale: Floats  # times the power, unless it is on a voltage
    limit_kind: Indices


ON_VOLTAGE, ON_FLOW, ON_INVERTER, ON_OUTPUT = range(4)  # the last is a generator's own bound


def count_indices(forest: Forest) -> int:
    return 2 * len(forest.parent)


def count_entries(forest: Forest) -> int:
    return 3 * len(forest.parent) + 2 * len(forest.front)


def count_gauges(forest: Forest) -> int:
    return len(forest.term_start) - 1
