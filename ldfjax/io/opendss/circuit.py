"""A script as a `ThreePhaseFeeder`."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ldfjax.errors import InputError, listing
from ldfjax.io.opendss import engine
from ldfjax.io.opendss.controls import Controls
from ldfjax.io.opendss.elements import Elements
from ldfjax.io.opendss.legs import SOURCE, Legs
from ldfjax.io.opendss.nodes import Nodes
from ldfjax.io.opendss.script import Script
from ldfjax.io.unmodelled import refuse_modelled
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder, build
from ldfjax.network.three_phase.wiring import COLUMNS, Wiring, table

_MODELLED = "line", "transformer", "reactor", "capacitor", "load", "generator", "pvsystem", "fault"


def read_script(path: Path, notes: list[str], ignore: Collection[str]) -> ThreePhaseFeeder:
    """The circuit as the script leaves it, with the taps that OpenDSS's controls then reach."""
    refuse_modelled(ignore, _MODELLED)
    script = Script(path, notes)
    circuit, unmodelled = engine.ask(script, with_shapes=False), script.unmodelled()
    with _impossible_numbers():
        if not circuit["vsource"]:
            raise InputError("The circuit's source is disabled.")
        nodes = Nodes(circuit, notes)
        elements, legs = Elements(circuit, nodes, unmodelled), Legs(circuit, nodes, unmodelled)
        controls = Controls(circuit, nodes, elements, unmodelled)
    unmodelled.refuse(ignore)
    if legs.thirds:
        notes.append(
            "As in OpenDSS, a single-phase plant with conn=delta gives only a third of its power "
            f"outside its band of voltage, or as model 2: {listing(legs.thirds, 4)}. Use conn=wye "
            "on the same two nodes if that is not meant."
        )

    places = [script.coordinates.get(bus, (np.nan, np.nan)) for bus in nodes.bus_ids]
    rows: dict[str, Any] = {**elements.rows, **legs.rows, **controls.rows, "curves": legs.curves}
    rows["buses"] = [(kv, *place) for kv, place in zip(nodes.bus_kv, places, strict=True)]
    rows["nodes"] = zip(nodes.bus, nodes.number, nodes.is_neutral, strict=True)
    wiring = Wiring(
        bus_ids=nodes.bus_ids,
        element_ids=tuple(elements.records),
        load_ids=tuple(legs.loads),
        gen_ids=(SOURCE, *legs.plants),
        **{name: table(name, rows.get(name, ())) for name in COLUMNS},
    )
    z = elements.impedances()
    numbers: dict[str, Any] = {
        x: elements.numbers[x] for x in ("flow_limit", "tap", "capacitor_state")
    }
    numbers |= dict(r=z.real, x=z.imag, v_slack=float(circuit["vsource"][0]["pu"]))
    numbers |= dict(v_min=float(circuit["normvminpu"]), v_max=float(circuit["normvmaxpu"]))
    return build(wiring, numbers | legs.numbers)


@contextmanager
def _impossible_numbers() -> Iterator[None]:
    """OpenDSS takes nearly any number, such as a ratio of zero or a winding that is not there."""
    try:
        yield
    except InputError:
        raise
    except (ArithmeticError, IndexError, ValueError) as error:
        raise InputError(f"An element of the circuit has an impossible number: {error}.") from None
