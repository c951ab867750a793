"""The order in which a pass of several stages visits the buses: a block of them at a time.

In a short loop the processor overlaps one bus with the next, and a few buses' rows stay in the
nearest cache from one stage to the next. A large feeder waits on memory instead. It takes each bus
through all the stages at once, and so fetches its rows while the bus before it is being computed.
"""

from ldfjax.solver.cpu.forest import Forest

_SMALL = 1_000  # buses
_BLOCK = 4


def blocks(tree: Forest) -> range:
    """For each block, how many buses the pass has behind it."""
    return range(0, len(tree.parent), _size(tree))


def upward(tree: Forest, block: int) -> range:
    """The buses of a block, on the way from the leaves."""
    last = len(tree.parent) - 1 - block
    return range(last, max(last - _size(tree), -1), -1)


def downward(tree: Forest, block: int) -> range:
    """The buses of a block, on the way from the roots."""
    return range(block, min(block + _size(tree), len(tree.parent)))


def _size(tree: Forest) -> int:
    return _BLOCK if len(tree.parent) <= _SMALL else 1
