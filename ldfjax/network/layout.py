"""The static half of a feeder: its labels, and the tree that they describe."""

from collections import Counter
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, branch_title, listing
from ldfjax.network.tree import Tree

Label = int | str
Labels = Any  # a label, or any sequence or array of them
GEN_KINDS = ("generator", "shedding")
SOFT_KINDS = ("voltage", "flow")
RATING_KINDS = ("power", "current")


@dataclass(frozen=True)
class Layout:
    """Labels in the user's own order. Feeders with equal layouts share compiled programs."""

    bus_ids: tuple[Label, ...]
    branch_from: tuple[Label, ...]
    branch_to: tuple[Label, ...]
    gen_bus: tuple[Label, ...]
    slack_bus: Label | tuple[Label, ...]
    branch_ids: tuple[Label, ...]
    gen_ids: tuple[Label, ...]
    bus_names: tuple[str, ...] | None
    branch_names: tuple[str, ...] | None
    gen_names: tuple[str, ...] | None
    gen_kinds: tuple[str, ...]
    free_voltage: tuple[Label, ...]
    rating_kinds: tuple[str, ...]
    soft_limits: tuple[str, ...]  # the kinds whose penalties may be finite

    @classmethod
    def build(
        cls,
        *,
        bus_ids: Any,
        branch_from: Any,
        branch_to: Any,
        gen_bus: Any,
        slack_bus: Any,
        branch_ids: Any = None,
        gen_ids: Any = None,
        bus_names: Any = None,
        branch_names: Any = None,
        gen_names: Any = None,
        gen_kinds: Any = None,
        free_voltage: Any = (),
        rating_kinds: Any = None,
        soft_limits: Any = (),
    ) -> "Layout":
        """Normalise the labels, and check that they describe one tree per substation."""
        starts, ends = as_labels("branch_from", branch_from), as_labels("branch_to", branch_to)
        gen_bus, slack = as_labels("gen_bus", gen_bus), as_labels("slack_bus", slack_bus)
        if branch_ids is None:
            branch_ids = [f"{start}-{end}" for start, end in zip(starts, ends, strict=False)]
        layout = cls(
            bus_ids=as_labels("bus_ids", bus_ids),
            branch_from=starts,
            branch_to=ends,
            gen_bus=gen_bus,
            slack_bus=slack if np.ndim(slack_bus) else slack[0],
            branch_ids=as_labels("branch_ids", branch_ids),
            gen_ids=as_labels(
                "gen_ids", range(1, len(gen_bus) + 1) if gen_ids is None else gen_ids
            ),
            bus_names=_names(bus_names),
            branch_names=_names(branch_names),
            gen_names=_names(gen_names),
            gen_kinds=_kinds("gen_kinds", gen_kinds, GEN_KINDS, len(gen_bus)),
            free_voltage=_among_substations(free_voltage, slack),
            rating_kinds=_kinds("rating_kinds", rating_kinds, RATING_KINDS, len(starts)),
            soft_limits=tuple(sorted(set(_kinds("soft_limits", soft_limits, SOFT_KINDS, 1)))),
        )
        _check_labels(layout)
        _check_supply(layout)
        return layout

    @property
    def slack_buses(self) -> tuple[Label, ...]:
        """The substations, as a tuple even when there is one."""
        return self.slack_bus if isinstance(self.slack_bus, tuple) else (self.slack_bus,)

    @cached_property
    def bus_index(self) -> dict[Label, int]:
        """The position of each bus label."""
        return {label: index for index, label in enumerate(self.bus_ids)}

    @cached_property
    def tree(self) -> Tree:
        return _grow_tree(self)

    @property
    def has_fixed_voltage(self) -> NDArray[np.bool_]:
        """Per bus, whether it is held at `v_slack`, so that `v_min` and `v_max` do not apply."""
        fixed = self.tree.parent < 0
        fixed[[self.bus_index[bus] for bus in self.free_voltage]] = False
        return fixed

    @cached_property
    def is_shedding(self) -> NDArray[np.bool_]:
        return np.array([kind == "shedding" for kind in self.gen_kinds], bool)

    @cached_property
    def is_current_rated(self) -> NDArray[np.bool_]:
        return np.array([kind == "current" for kind in self.rating_kinds], bool)

    def labels(self) -> dict[str, Any]:
        """The arguments that would build this layout again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(self.labels().values()))

    def __hash__(self) -> int:
        # jit hashes its static arguments at every call, and there may be 100,000 labels.
        return self._hash

    def __getstate__(self) -> dict[str, Any]:
        # The hash of a string differs between processes, so no cache may travel.
        return self.labels()

    def __repr__(self) -> str:
        sizes = len(self.bus_ids), len(self.branch_ids), len(self.gen_ids)
        return "{} buses, {} branches, {} generators".format(*sizes)


def _names(values: Any) -> tuple[str, ...] | None:
    return None if values is None else tuple(map(str, values))


def _kinds(field: str, given: Any, known: tuple[str, ...], count: int) -> tuple[str, ...]:
    """One string stands for all, and the first of those `known` is the default."""
    if given is None or isinstance(given, str):
        given = [given or known[0]] * count
    kinds = tuple(map(str, given))
    if unknown := sorted(map(repr, set(kinds) - set(known))):
        raise InputError(f"{field} holds {listing(unknown)}, but the kinds are {known}.")
    return kinds


def _among_substations(chosen: Any, substations: tuple[Label, ...]) -> tuple[Label, ...]:
    if chosen is None or isinstance(chosen, bool | np.bool_):
        return substations if chosen else ()
    chosen = as_labels("free_voltage", chosen)
    if others := [repr(bus) for bus in chosen if bus not in substations]:
        raise InputError(
            f"free_voltage holds {listing(others)}, but only a substation's voltage can be left "
            f"free: {listing(substations)}."
        )
    return tuple(bus for bus in substations if bus in chosen)


def as_labels(field: str, values: Any) -> tuple[Label, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        values = [values]
    return tuple(x if type(x) in (int, str) else _label(field, x) for x in values)


def _label(field: str, value: Any) -> Label:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str):
        return value
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    raise InputError(f"{field} holds {value!r}, but a label is a whole number or a string.")


def _check_labels(layout: Layout) -> None:
    for field, like in [
        ("branch_to", "branch_from"),
        ("branch_ids", "branch_from"),
        ("gen_ids", "gen_bus"),
        ("bus_names", "bus_ids"),
        ("branch_names", "branch_from"),
        ("gen_names", "gen_bus"),
        ("gen_kinds", "gen_bus"),
        ("rating_kinds", "branch_from"),
    ]:
        labels, count = getattr(layout, field), len(getattr(layout, like))
        if labels is not None and len(labels) != count:
            raise InputError(f"{field} has {len(labels)} entries, but {like} has {count}.")
    if not layout.slack_buses:
        raise InputError("The feeder has no substation: slack_bus is empty.")
    for kind, labels in [("bus", layout.bus_ids), ("substation", layout.slack_buses)]:
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            raise InputError(f"Each {kind} needs its own label. Repeated: {listing(repeated)}.")
    for kind, names, buses in [
        ("Line", layout.branch_ids, layout.branch_from),
        ("Line", layout.branch_ids, layout.branch_to),
        ("Generator", layout.gen_ids, layout.gen_bus),
        ("Substation", layout.slack_buses, layout.slack_buses),
    ]:
        for name, bus in zip(names, buses, strict=True):
            if bus not in layout.bus_index:
                owner = branch_title(name, capital=True) if kind == "Line" else f"{kind} {name}"
                raise InputError(f"{owner} is at bus {bus!r}, which is not among the buses.")


def _check_supply(layout: Layout) -> None:
    tree = layout.tree
    for root in np.setdiff1d(tree.roots, tree.root[tree.gen_bus]):
        raise InputError(
            f"Nothing supplies the feeder of substation {layout.bus_ids[root]}. "
            "Add a generator at that bus for the grid behind it."
        )


def _grow_tree(layout: Layout) -> Tree:
    """Search breadth first from the substations, refusing loops and islands."""
    index, count = layout.bus_index, len(layout.bus_ids)
    starts = [index[bus] for bus in layout.branch_from]
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(count)]
    for branch, (start, end_label) in enumerate(zip(starts, layout.branch_to, strict=True)):
        neighbours[start].append((index[end_label], branch))
        neighbours[index[end_label]].append((start, branch))

    roots = [index[bus] for bus in layout.slack_buses]
    parent, feeding, depth, root = ([-1] * count for _ in range(4))
    downstream = [-1] * len(starts)
    for bus in roots:
        depth[bus], root[bus] = 0, bus
    order = list(roots)
    for bus in order:  # the list grows as it is read
        for other, branch in neighbours[bus]:
            if branch == feeding[bus]:
                continue
            if depth[other] >= 0:
                raise InputError(_describe_loop(layout, parent, bus, other))
            parent[other], feeding[other], downstream[branch] = bus, branch, other
            depth[other], root[other] = depth[bus] + 1, root[bus]
            order.append(other)

    if island := [label for label, level in zip(layout.bus_ids, depth, strict=True) if level < 0]:
        subject = f"Buses {listing(island)} have" if island[1:] else f"Bus {island[0]} has"
        raise InputError(f"{subject} no path to a substation. Close a line to mend that.")

    direction = [
        -1 if start == below else 1 for start, below in zip(starts, downstream, strict=True)
    ]
    gen_bus = [index[bus] for bus in layout.gen_bus]
    columns = order, parent, feeding, depth, root, roots, downstream, direction, gen_bus
    return Tree(*(np.array(column, dtype=np.int32) for column in columns))


def _describe_loop(layout: Layout, parent: list[int], first: int, second: int) -> str:
    def path_to_root(bus: int) -> list[Label]:
        path = []
        while bus >= 0:
            path.append(layout.bus_ids[bus])
            bus = parent[bus]
        return path

    left, right = sorted(map(path_to_root, (first, second)), key=len)
    if first == second:
        return f"A line runs from bus {left[0]} to itself. Remove it."
    if left[-1] != right[-1]:
        return (
            f"Substations {left[-1]} and {right[-1]} are joined through buses "
            f"{listing(left[::-1] + right, most=40)}, but each must feed a tree of its own. "
            "Opening one line on that path mends it."
        )
    while len(left) > 1 and left[-2] == right[-2]:
        del left[-1], right[-1]
    return (
        f"Buses {listing(left[::-1] + right[:-1], most=40)} form a loop, but a feeder must be "
        "radial. Opening one line on the loop mends it."
    )
