"""Where to draw each bus: a one-line diagram, with straight trunks and laterals to both sides."""

import numpy as np
from numpy.typing import NDArray

from ldfjax.network.tree import Tree

Outline = dict[int, tuple[int, int]]  # per column, the lowest and the highest row that is taken


def place_buses(tree: Tree) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each bus's column and row. No two buses share a cell, and no lines cross.

    The column is the depth. A bus shares its row with the child that has the deepest subtree, and
    its other children move up or down until their outlines clear. Each move costs the depth of the
    shallower subtree, so the time is linear.
    """
    count = len(tree.parent)
    parent, depth = tree.parent.tolist(), tree.depth.tolist()
    children: list[list[int]] = [[] for _ in range(count)]
    outlines: dict[int, Outline] = {}
    offset = [0] * count
    for bus in reversed(tree.order.tolist()):
        below = sorted(children[bus], key=lambda child: -len(outlines[child]))
        outline = outlines.pop(below[0]) if below else {}
        for child in below[1:]:
            offset[child] = _attach(outline, outlines.pop(child))
        rows = [0, *(offset[child] for child in below)]
        outline[depth[bus]] = min(rows), max(rows)  # the busbar that the laterals leave from
        outlines[bus] = outline
        if parent[bus] >= 0:
            children[parent[bus]].append(bus)

    floor = 0
    for root in tree.roots.tolist():
        lows, highs = zip(*outlines[root].values(), strict=True)
        offset[root] = floor - max(highs)
        floor = offset[root] + min(lows) - 2

    for bus in tree.order[len(tree.roots) :].tolist():
        offset[bus] += offset[parent[bus]]
    return tree.depth.astype(np.intp), np.array(offset, dtype=np.intp)


def _attach(outline: Outline, lateral: Outline) -> int:
    """Add a lateral above or below an outline, whichever is nearer, and return its row."""
    up = 1 + max(outline[column][1] - low for column, (low, _) in lateral.items())
    down = 1 + max(high - outline[column][0] for column, (_, high) in lateral.items())
    shift = up if up <= down else -down
    for column, (low, high) in lateral.items():
        lowest, highest = outline[column]
        outline[column] = min(lowest, low + shift), max(highest, high + shift)
    return shift
