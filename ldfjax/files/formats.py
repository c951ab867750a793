"""The name, version and migrations of every format. docs/reference/formats.md describes them.

To change a format, append a migration to it here, and keep a file of the new version in the tests.
A migration takes the parsed JSON of one version and returns that of the next.
"""

import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldfjax.errors import InputError
from ldfjax.files import old_feeders

Document = dict[str, Any]


@dataclass(frozen=True)
class Format:
    """A kind of JSON document.

    Attributes:
        name: what its member "format" says.
        migrations: from version 1 to 2, from 2 to 3, and so on.
    """

    name: str
    migrations: tuple[Callable[[Document], Document], ...] = ()

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.migrations) + 1

    def stamp(self, members: Mapping[str, Any]) -> Document:
        """The document of these members: "format" and "version" come first."""
        return {"format": self.name, "version": self.version, **members}

    def upgrade(self, document: Any, source: object = "The file") -> Document:
        """Bring a parsed document of any version to the present one.

        Raises:
            InputError: naming `source`, if it is of another format, of a later version, or damaged.
        """
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise InputError(f"{source} is damaged, or not in the format {self.name}.")
        version = document.get("version")
        if type(version) is not int or not 1 <= version <= self.version:
            later = type(version) is int and version > self.version
            raise InputError(
                f"{source} has version {version!r:.40} of the format {self.name}, but this ldfjax "
                f"reads up to version {self.version}.{' Upgrade ldfjax.' * later}"
            )
        try:
            for migrate in self.migrations[version - 1 :]:
                document = migrate(document)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{source} is damaged ({type(error).__name__}: {error}).") from None
        return document | {"version": self.version}

    def read(self, path: str | os.PathLike[str]) -> Document:
        """Parse a file of any version, and `upgrade` it."""
        try:
            with open(path, encoding="utf-8-sig") as file:
                document = json.load(file)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from None
        return self.upgrade(document, path)


# Every stored feeder has these. A field that came later takes its default where it is missing, so
# a new field needs a migration only if its default is wrong for old files.
FIRST_LABELS = (
    *("bus_ids", "branch_from", "branch_to", "gen_bus", "slack_bus", "branch_ids", "gen_ids"),
    *("bus_names", "branch_names", "gen_names"),
)
FIRST_NUMBERS = (
    *("p_demand", "q_demand", "v_min", "v_max", "r", "x", "flow_limit", "tap"),
    *("gen_cost", "gen_cost_quadratic", "reactive_cost", "reactive_cost_quadratic"),
    *("p_min", "p_max", "q_min", "q_max", "v_slack", "fixed_cost", "base_mva"),
)


def with_gen_kinds(labels: Any) -> Any:
    """Add `gen_kinds` to the labels of version 1, which knew an offer to shed load by its label."""
    if not isinstance(labels, dict) or not isinstance(labels.get("gen_ids"), list | tuple):
        return labels  # whoever reads them says what is wrong
    sheds = [str(label).startswith("shed at ") for label in labels["gen_ids"]]
    return labels | {"gen_kinds": ["shedding" if shed else "generator" for shed in sheds]}


def _feeder_2(old: Document) -> Document:
    return old | {"labels": with_gen_kinds(old.get("labels"))}


def _feeder_3(old: Document) -> Document:
    labels, entries = old["labels"], old["numbers"]
    shunts = [name for name in old_feeders.SHUNT_OF.values() if name in entries]
    kinds = labels.get("gen_kinds") or ()
    if "shedding" not in kinds and not any(any(entries[name]["values"]) for name in shunts):
        return old
    offers = [name for offer in old_feeders.OFFER_OF.values() for name in offer]
    numbers = {
        name: np.array(entries[name]["values"], float).reshape(entries[name]["shape"])
        for name in (*old_feeders.OFFER_OF, *shunts, *offers)
    }
    changed = {
        name: entries[name] | {"shape": list(array.shape), "values": array.ravel().tolist()}
        for name, array in old_feeders.upgraded(labels | {"gen_kinds": kinds}, numbers).items()
    }
    return old | {"numbers": entries | changed}


def _surrogate_2(old: Document) -> Document:
    since = {"recipe": "demand", "network": "merit order"}
    return old | {"content": _linear(_feeder_2(old["content"])) | since}


def _surrogate_3(old: Document) -> Document:
    since = {"shunts_in_demand": True, "reads_nominal_demand": True, "held_out": None}
    return old | {"content": old["content"] | since}


def _evaluation_2(old: Document) -> Document:
    return _linear(old) | {"omitted": [], "by_binding": {}, "unproven": {}, "promises": []}


def _linear(old: Document) -> Document:
    return old | {"model": "linear"}


def _plan_2(old: Document) -> Document:
    return _linear(old) | {"bound_proven": True}


def _not_checked_in_ac(old: Document) -> Document:
    return old | {"ac_check": None}


def _sweep_2(old: Document) -> Document:
    return _linear(old) | {"stamp": None, "multipliers": []}


def _sweep_3(old: Document) -> Document:
    return old | {"shunts_in_demand": True}


def _zeros(like: Any) -> Any:
    """Nested lists of the same shape, which are null where a scenario failed."""
    if isinstance(like, list):
        return [_zeros(each) for each in like]
    return None if like is None else 0.0


def _results_2(old: Document) -> Document:
    new = _linear(with_gen_kinds(old))
    new |= {"free_voltage": [], "is_global": old["ok"]}
    new |= {"losses": _zeros(old["cost"]), "s_price": _zeros(old["p_gen"])}
    new |= {"flow_price_to": _zeros(old["flow_price"])}
    new["units"] = old["units"] | {
        "losses": "MW",
        "s_price": "per MVAh",
        "flow_price_to": "per MVAh",
    }
    if "components" in old:
        prices = old["components"].items()
        new["components"] = {
            key: parts | {"loss": _zeros(parts["energy"])} for key, parts in prices
        }
    return new


def _with_hard_limits_in_power(old: Document) -> Document:
    new = old | {"rating_kinds": ["power"] * len(old["branch_ids"]), "soft_limits": []}
    new |= {"voltage_violation": _zeros(old["voltage"]), "flow_violation": _zeros(old["p_flow"])}
    return new | {"units": old["units"] | {"voltage_violation": "pu", "flow_violation": "MVA"}}


def _schedule_2(old: Document) -> Document:
    new = _not_checked_in_ac(_with_hard_limits_in_power(old))
    return new | {"q_battery": _zeros(old["charge"]), "units": new["units"] | {"q_battery": "MVAr"}}


FEEDER = Format("ldfjax-feeder", (_feeder_2, _feeder_3))
STORAGE = Format("ldfjax-storage", (dict,))  # version 2 may have s_max
THREE_PHASE_FEEDER = Format("ldfjax-three-phase-feeder")
SWEEP = Format("ldfjax-sweep", (_sweep_2, _sweep_3))
# Its version also covers the formulas and constants that give the saved weights their meaning.
SURROGATE = Format("ldfjax surrogate", (_surrogate_2, _surrogate_3))
RESULTS = Format("ldfjax-results", (_results_2, _with_hard_limits_in_power))
THREE_PHASE_RESULTS = Format("ldfjax-three-phase-results")
SCHEDULE = Format("ldfjax-schedule", (_schedule_2,))
FLOW = Format("ldfjax-flow")
BOUNDS = Format("ldfjax-bounds")
DIAGNOSIS = Format("ldfjax-diagnosis", (_linear,))
PLAN = Format("ldfjax-plan", (_plan_2, _not_checked_in_ac))
# Version 3 only lacks members of "flagged", so an older file is one of it as it stands.
EVALUATION = Format("ldfjax evaluation", (_evaluation_2, dict))
