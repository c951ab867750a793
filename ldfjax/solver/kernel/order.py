"""The order in which a pass of several stages visits the buses: a block of them at a time."""

from ldfjax.solver.kernel.forest import Forest


def blocks(forest: Forest) -> range:
    """For each block, how many buses the pass has behind it."""
    return range(0, len(forest.parent), forest.block)


def upward(forest: Forest, block: int) -> range:
    """The buses of a block, on the way from the leaves."""
    last = len(forest.parent) - 1 - block
    return range(last, last - _size(forest, block), -1)


def downward(forest: Forest, block: int) -> range:
    """The buses of a block, on the way from the roots."""
    return range(block, block + _size(forest, block))


def unrelated(forest: Forest, last: int) -> range:
    """A block from `last` upwards. Far ends need one in which no bus is another's parent."""
    if len(forest.far_end) == 0:
        return upward(forest, len(forest.parent) - 1 - last)
    first, highest = last, forest.parent[last]
    while forest.block > 1 and last - first + 1 < forest.block and first > 0:
        highest = max(highest, forest.parent[first - 1])
        if highest >= first - 1:
            break
        first -= 1
    return range(last, first - 1, -1)


def _size(forest: Forest, block: int) -> int:
    """Written so that a compiler which knows blocks to be single buses merges their stages."""
    return 1 if forest.block == 1 else min(forest.block, len(forest.parent) - block)
