"""Which nodes float: nothing but stray admittances holds their voltage to ground."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_STRAY = 1e-4  # of a conductor's own admittance. OpenDSS gives a winding some parts per million.


def islands_of(wiring: Any) -> NDArray[np.intp]:
    """For each node, the number of the *island* that it floats with, or −1.

    A line's charging leads to no ground, and a transformer joins no winding to another.
    """
    from scipy.sparse import coo_array, csgraph  # slow to import, and no balanced feeder needs it

    count, conductors, terms = len(wiring.nodes), wiring.conductors, wiring.terms
    node, element = conductors.node % (count + 1), conductors.element[terms.row]
    is_across = conductors.terminal[terms.row] != conductors.terminal[terms.column]
    is_across &= np.isin(element, wiring.rows_of("transformer"))
    terms = terms[~is_across & ~np.isin(element, wiring.rows_of("line"))]
    terms = terms[node[terms.row] < count]
    leak, own = np.zeros(len(node), complex), np.zeros(len(node))
    np.add.at(leak, terms.row, terms.g + 1j * terms.b)
    np.maximum.at(own, terms.row, np.hypot(terms.g, terms.b))
    grounded = np.r_[node[abs(leak) > _STRAY * own], wiring.source_nodes]
    links = [
        node[np.stack([terms.row, terms.column])],
        node[np.stack([wiring.wires.start, wiring.wires.end])],
        np.stack([grounded, 0 * grounded + count]),
        *(np.stack([x.start, x.end]) % (count + 1) for x in (wiring.load_legs, wiring.gen_legs)),
    ]
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count + 1,) * 2)
    _, part = csgraph.connected_components(graph, directed=False)
    return np.unique(np.where(part == part[-1], -1, part), return_inverse=True)[1][:-1] - 1
