"""A script's load shapes as scenarios, one for each step of OpenDSS's own study."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ldfjax.errors import InputError, listing
from ldfjax.io import limits
from ldfjax.io.opendss import engine
from ldfjax.io.opendss.engine import Record, numbers
from ldfjax.io.opendss.legs import Legs
from ldfjax.io.opendss.nodes import Nodes, source_kv
from ldfjax.io.opendss.script import Script
from ldfjax.io.unmodelled import Unmodelled
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder

Floats = NDArray[Any]
_MODES = "daily", "yearly", "duty"


class Study(NamedTuple):
    feeder: ThreePhaseFeeder  # with a scenario for each step
    ends: Floats  # of the steps, in hours from the start


def read_shapes(path: Path, feeder: ThreePhaseFeeder) -> Study:
    """Shapes scale the feeder's own numbers, unless they are in kW. Elements go by name."""
    script = Script(path, [])
    circuit = engine.ask(script, with_shapes=True)
    legs = Legs(circuit, Nodes(circuit, []), Unmodelled())
    loads, plants = _placed(legs.loads, feeder.load_ids), _placed(legs.plants, feeder.gen_ids)
    source = circuit["vsource"][0]
    shapes = _Shapes(circuit, [*loads.values(), *plants.values(), source], script.mode)
    if len(shapes.ends) * (len(feeder.load_ids) + len(feeder.gen_ids)) > limits.TOTAL_SIZE:
        raise InputError(f"The shapes would make more than {limits.TOTAL_SIZE:,} numbers.")

    def rows(field: Any) -> Floats:
        return np.tile(np.asarray(field, float), (len(shapes.ends), 1))

    changed = {}
    if loads := {at: record for at, record in loads.items() if shapes.name_for(record)}:
        p, q = changed["p_demand"], changed["q_demand"] = (
            rows(feeder.p_demand),
            rows(feeder.q_demand),
        )
        for at, record in loads.items():
            p[:, at], q[:, at] = shapes.power(record, p[0, at], q[0, at])
    if plants := {at: record for at, record in plants.items() if shapes.name_for(record)}:
        p, q = rows(feeder.p_max), rows(feeder.q_max)
        solar = _solar_outputs(script, shapes, [x for x in plants.values() if "output" in x])
        for at, record in plants.items():
            ratio = float(feeder.q_per_p[at])
            if "output" in record:
                own = record["output"][0] / 1e3
                mw, mvar = solar[record["name"]] * (p[0, at] / own if own else 1.0)
            else:
                rated = p[0, at], ratio * p[0, at] + q[0, at]
                mw, mvar = shapes.power(record, *rated)
            p[:, at], q[:, at] = mw, np.where(np.isclose(mvar, ratio * mw), 0.0, mvar - ratio * mw)
        changed |= {"p_max": p, "p_min": np.minimum(np.asarray(feeder.p_min), p)}
        # A plant that was given a range of reactive power keeps it.
        is_set = np.asarray(feeder.q_min) == np.asarray(feeder.q_max)
        changed |= {x: np.where(is_set, q, getattr(feeder, x)) for x in ("q_min", "q_max")}
    if name := shapes.name_for(source):
        is_kv = circuit["loadshape"][name]["useactual"] == "yes"
        per_unit = 1 / source_kv(source) if is_kv else 1.0  # it takes the place of the source's pu
        changed["v_slack"] = per_unit * shapes.at_ends("loadshape", name, "mult")
    typed = {name: value.astype(getattr(feeder, name).dtype) for name, value in changed.items()}
    return Study(feeder.replace(**typed).validate(), shapes.ends)


def _placed(records: dict[str, Record], labels: tuple[str, ...]) -> dict[int, Record]:
    position = {label: at for at, label in enumerate(labels)}
    if unknown := [label for label in records if label not in position]:
        raise InputError(
            f"This is another feeder's script: the feeder has no {listing(unknown, 4)}."
        )
    return {position[label]: record for label, record in records.items()}


class _Shapes:
    """The study has the steps of the finest shape in use, and the length of the longest."""

    def __init__(self, circuit: Record, users: list[Record], mode: str | None) -> None:
        self._circuit, self.at_ends = circuit, cache(self._at_ends)
        counts = {kind: sum(bool(record[kind]) for record in users) for kind in _MODES}
        self.mode = mode if mode and counts[mode] else max(_MODES, key=counts.__getitem__)
        if varying := [x["name"] for x in users if x.get("cvrcurve") and self.mode == "yearly"]:
            raise InputError(
                f"The CVR factors of load {listing(varying, 4)} vary, which is not modelled."
            )
        names = {self.name_for(record) for record in users} - {""}
        if not names:
            raise InputError(
                "No load or generator of this script has a daily, yearly or duty shape."
            )
        hours = [self._hours(circuit["loadshape"][name], name, "mult") for name in names]
        steps = np.concatenate([np.diff(own, prepend=0) for own in hours])
        step, end = steps[steps > 0].min(initial=np.inf), max(own[-1] for own in hours)
        if not 0.5 < end / step <= limits.VALUE_SIZE:
            raise InputError(f"The shapes have no steps, or more than {limits.VALUE_SIZE:,}.")
        count = round(end / step)
        self.ends = np.arange(1, count + 1) * (end / count)

    def name_for(self, record: Record, prefix: str = "") -> str:
        """The element's shape in this study. The daily one stands in for the others."""
        if record.get("status") == "fixed":
            return ""
        return record[prefix + self.mode] or record[f"{prefix}daily"]

    def power(self, record: Record, p: float, q: float) -> tuple[Floats, Floats]:
        """MW and MVAr at each step, given those without the shape."""
        name = self.name_for(record)
        shape, mult = self._circuit["loadshape"][name], self.at_ends("loadshape", name, "mult")
        reactive = self.at_ends("loadshape", name, "qmult") if numbers(shape["qmult"]) else None
        if shape["useactual"] != "yes":
            return p * mult, q * (mult if reactive is None else reactive)
        factor = float(record["pf"]) if record.get("follows_pf") else 1.0
        tied = mult * np.sqrt(1 - factor**2) / factor
        reactive = tied if reactive is None else np.where(reactive != 0, reactive, tied)
        return mult / 1e3, reactive / 1e3

    def _hours(self, shape: Record, name: str, key: str) -> Floats:
        count, interval = len(numbers(shape[key])), float(shape["interval"])
        hours = np.arange(1, count + 1) * interval if interval else np.array(numbers(shape["hour"]))
        if not count or len(hours) != count or not np.all(np.diff(hours, prepend=0) >= 0):
            raise InputError(f"The shape {name} has no values, or its hours do not rise.")
        return hours

    def _at_ends(self, kind: str, name: str, key: str) -> Floats:
        """A shape repeats. It is read at its nearest point, or between two if it lists hours."""
        shape = self._circuit[kind][name]
        values, hours = np.array(numbers(shape[key])), self._hours(shape, name, key)
        if interval := float(shape["interval"]):
            return values[(np.round(self.ends / interval).astype(int) - 1) % len(values)]
        rounds = np.where(self.ends > hours[-1] * (1 + 1e-12), self.ends // hours[-1], 0)
        return np.interp(self.ends - rounds * hours[-1], hours, values)


def _solar_outputs(script: Script, shapes: _Shapes, plants: list[Record]) -> dict[str, Floats]:
    """`[2, step]` in MW and MVAr. OpenDSS knows the panels' curves and the inverters' limits."""
    weather = {}
    for plant in plants:
        sun = float(plant["irradiance"]) * shapes.at_ends(
            "loadshape", shapes.name_for(plant), "mult"
        )
        name = shapes.name_for(plant, "t")
        warmth = shapes.at_ends("tshape", name, "temp").tolist() if name else [None] * len(sun)
        weather[plant["name"]] = list(zip(sun.tolist(), warmth, strict=True))
    outputs = engine.ask(script, weather=weather) if weather else {}
    return {name: np.array(output).T / 1e3 for name, output in outputs.items()}
