"""The order in which a pass of several stages visits the buses: a block of them at a time.

In the cache short loops are fastest, since the processor overlaps one bus with the next. So a small
feeder is one block. A large one takes each bus through all the stages at once: its rows are then
fetched only once, and while the bus before it is being computed.
"""

from ldfjax.solver.cpu.forest import Forest

_SMALL = 1_000  # buses


def blocks(tree: Forest) -> range:
    """For each block, how many buses the pass has behind it."""
    return range(0, len(tree.parent), _size(tree))


def upward(tree: Forest, block: int) -> range:
    """The buses of a block, on the way from the leaves."""
    last = len(tree.parent) - 1 - block
    return range(last, last - _size(tree), -1)


def downward(tree: Forest, block: int) -> range:
    """The buses of a block, on the way from the roots."""
    return range(block, block + _size(tree))


def _size(tree: Forest) -> int:
    return len(tree.parent) if len(tree.parent) <= _SMALL else 1
