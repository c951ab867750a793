"""The order in which a pass of several stages visits the buses: a block of them at a time.

In a short loop the processor overlaps one bus with the next, and a few buses' rows stay in the
nearest cache from one stage to the next. A large feeder waits on memory instead. It takes each bus
through all the stages at once, and so fetches its rows while the bus before it is being computed.
"""

from ldfjax.solver.kernel.forest import Forest

_SMALL = 1_000  # buses
_BLOCK = 4


def blocks(forest: Forest) -> range:
    """For each block, how many buses the pass has behind it."""
    return range(0, len(forest.parent), _size(forest))


def upward(forest: Forest, block: int) -> range:
    """The buses of a block, on the way from the leaves."""
    last = len(forest.parent) - 1 - block
    return range(last, max(last - _size(forest), -1), -1)


def downward(forest: Forest, block: int) -> range:
    """The buses of a block, on the way from the roots."""
    return range(block, min(block + _size(forest), len(forest.parent)))


def _size(forest: Forest) -> int:
    return _BLOCK if len(forest.parent) <= _SMALL else 1
