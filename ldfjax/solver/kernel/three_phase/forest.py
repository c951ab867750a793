"""A three-phase network as the loops read it."""

from typing import NamedTuple

from ldfjax.solver.kernel.forest import Floats, Indices


class Forest(NamedTuple):
    """The ground is one more node, after the others, and has one more entry, after the kept ones'.

    A *device* is a regulator or, after those, a switched capacitor. A *term* is an admittance that
    is multiplied by a scale: number 0 is 1, and then come each device's setting s, 1/s and 1/s².
    """

    # The fields of `ordering.Pattern`
    start: Indices
    row: Indices
    update_start: Indices
    update: Indices
    parent: Indices

    source_node: Indices
    leg_start: Indices
    leg_end: Indices
    leg_entries: Indices  # for each, those of its start, of its end, and between the two
    leg_curve: Indices
    leg_per_kv: Floats
    curve_extras: Indices

    term_scale: Indices
    term_entry: Indices  # of the first terms, which are the devices' part of the matrix
    term_node: Indices  # of all. The others' products with its voltage are the probes' currents.
    probe_terms: Indices  # where each probe's terms start, and their end
    probe_start: Indices
    probe_end: Indices
    device_probes: Indices  # where each one's probes of voltage and then of flow start, and the end
    regulators: int
