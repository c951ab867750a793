"""One limit that must move."""

import math
from typing import Any, NamedTuple

import numpy as np

from ldfjax.errors import branch_title
from ldfjax.network.fields import FIELDS
from ldfjax.network.layout import Label
from ldfjax.network.storage import STORAGE_FIELDS


class Move(NamedTuple):
    """A limit at fault.

    Attributes:
        field: "p_min", "p_max", "q_min", "q_max", "s_max", "flow_limit", "v_min" or "v_max"; or
            a battery's "floor", "energy", "final" or "final_max".
        label, position: the generator, line, bus, node or battery, and its index in the field.
        limit: the value that it has.
        needed: the nearest value that can be met. It is 0 for a voltage that collapses.
        suggested: `needed` rounded outwards, because on the very edge prices are not unique.
            It is NaN for a voltage that collapses.
        scenario: the index into the batch axes, `()` if there are none. In a horizon the last is
            the period.
    """

    field: str
    label: Label
    position: int
    limit: float
    needed: float
    suggested: float
    scenario: tuple[int, ...] = ()

    @property
    def amount(self) -> float:
        """The least that the limit must move, in its own unit."""
        return abs(self.needed - self.limit)

    @property
    def unit(self) -> str:
        """The unit of the limit."""
        return (FIELDS[self.field] if self.field in FIELDS else STORAGE_FIELDS[self.field]).unit

    @property
    def owner(self) -> str:
        """Whose limit it is, such as "line 4-5" or "battery 2"."""
        per = FIELDS[self.field].per if self.field in FIELDS else "battery"
        return branch_title(self.label) if per == "branch" else f"{per} {self.label}"


class PhaseMove(Move):
    """A limit of a `ThreePhaseFeeder`, whose branches have labels that say what they are."""

    __slots__ = ()

    @property
    def owner(self) -> str:
        nouns = {"bus": "node ", "branch": "", "generator": "generator "}
        return f"{nouns[FIELDS[self.field].per]}{self.label}"


def least_mva(feeder: Any) -> Any:
    """The least apparent power that each generator's other limits allow."""
    k, reactive = feeder.q_per_p, (feeder.q_min, feeder.q_max)
    p = np.clip(-k * np.clip(0, *reactive) / (1 + k**2), feeder.p_min, feeder.p_max)
    return np.hypot(p, k * p + np.clip(-k * p, *reactive))


def suggestion(field: str, limit: float, needed: float) -> float:
    """A round number for a limit, a little beyond what is needed."""
    size = max(abs(needed), 1e-3 * abs(limit))
    return round_outwards(needed, limit, 3 if field in ("v_min", "v_max") else decimals_for(size))


def round_outwards(needed: float, limit: float, decimals: int) -> float:
    """The first round number that lies at least a tenth of a step beyond `needed`.

    >>> round_outwards(0.3, 0.25, 3), round_outwards(0.8584, 0.9, 3)
    (0.301, 0.858)
    """
    sign = math.copysign(1, needed - limit)
    return round(sign * math.ceil(sign * needed * 10**decimals + 0.1) / 10**decimals, decimals)


def decimals_for(value: float) -> int:
    """How many decimals show three significant digits."""
    return 2 - math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 3
