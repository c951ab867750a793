"""Changes to a wiring: more generators, and controls that are held."""

import dataclasses
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.network.layout import Labels, as_labels
from ldfjax.network.three_phase.wiring import CONSTANT_POWER, GROUND, Wiring


def with_generators(wiring: Wiring, places: Labels, labels: Labels) -> Wiring:
    """The wiring with a generator of constant power at each of `places`."""
    places = [str(place).lower() for place in as_labels("bus", places)]
    if labels is None:
        first = 1 + max((int(x) for x in wiring.gen_ids if x.isdecimal()), default=0)
        labels = range(first, first + len(places))
    labels = [str(label) for label in as_labels("label", labels)]
    if len(labels) != len(places):
        raise InputError(f"label has {len(labels)} entries, but bus has {len(places)}.")
    nodes_of: dict[str, dict[str, int]] = {bus: {} for bus in wiring.bus_ids}
    for node, (bus, number, _) in enumerate(wiring.nodes.tolist()):
        nodes_of[wiring.bus_ids[bus]][str(number)] = node
    legs = [
        (owner, start, end, wiring.node_kv[start], len(wiring.curves))
        for owner, place in enumerate(places, len(wiring.gen_ids))
        for start, end in _legs(wiring, nodes_of, place)
    ]
    return wiring.extended(gen_ids=labels, gen_legs=legs, curves=[CONSTANT_POWER]).check()


def _legs(wiring: Wiring, nodes_of: dict[str, dict[str, int]], place: str) -> list[tuple[int, int]]:
    bus, *numbers = place.split(".")
    if bus not in nodes_of:
        raise InputError(f"The feeder has no bus {bus!r}. It has {listing(wiring.bus_ids)}.")
    own = nodes_of[bus]
    if numbers[1:] and numbers[-1] == "0":
        numbers.pop()
    if any(number not in own for number in numbers) or len(set(numbers)) < len(numbers):
        has = listing(f"{bus}.{number}" for number in own)
        raise InputError(f"A generator cannot stand at {place!r}: that bus has the nodes {has}.")
    if len(numbers) == 2:
        return [(own[numbers[0]], own[numbers[1]])]
    nodes = [own[number] for number in numbers or own]
    phases = [node for node in nodes if not wiring.nodes.is_neutral[node]]
    if not phases:
        raise InputError(f"A generator cannot stand at {place!r}, which has no phase.")
    neutrals = [node for node in nodes if node not in phases]
    if not neutrals and (wiring.reference[phases] != GROUND).any():
        if len(phases) == 1:
            raise InputError(
                f"A generator cannot stand between {place!r} and the ground, since nothing else "
                f'there leads to it. Put it between two nodes, as in "{bus}.1.2".'
            )
        return list(zip(phases, np.roll(phases, -1).tolist(), strict=True))[
            : 1 if len(phases) == 2 else None
        ]
    return [(phase, [*neutrals, GROUND][0]) for phase in phases]


def with_fixed_controls(wiring: Wiring, chosen: Labels) -> Wiring:
    """The wiring in which the chosen transformers and capacitors, and no others, are held."""
    tables = {"regulators": wiring.regulators, "switches": wiring.switches}
    controlled = [wiring.element_ids[row] for rows in tables.values() for row in rows.element]
    if isinstance(chosen, bool | np.bool_):
        chosen = controlled * bool(chosen)
    held = []
    for label in as_labels("elements", chosen):
        found = [x for x in controlled if str(label).lower() in (x, x.partition(".")[2])]
        if not found:
            raise InputError(
                f"No control acts on {label!r}. Controls act on {listing(controlled) or 'nothing'}."
            )
        held += found
    changed: dict[str, Any] = {name: rows.copy() for name, rows in tables.items()}
    for rows in changed.values():
        rows["is_free"] = [wiring.element_ids[row] not in held for row in rows.element]
    return dataclasses.replace(wiring, **changed)


def places_of(wiring: Wiring, legs: Any, count: int) -> tuple[str, ...]:
    """Where each owner of some legs stands, such as "675.1.2"."""
    nodes: list[dict[int, None]] = [{} for _ in range(count)]
    for side in (legs.start, legs.end):
        for owner, node in zip(legs.owner.tolist(), side.tolist(), strict=True):
            nodes[owner] |= {node: None} if node != GROUND else {}
    return tuple(
        ".".join([wiring.bus_ids[rows["bus"][0]], *map(str, rows["number"])])
        for rows in (wiring.nodes[list(own) or wiring.source_nodes] for own in nodes)
    )
