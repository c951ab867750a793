"""The voltage level and the base power, which turn ohms into pu and pu into MW."""

import re
from collections.abc import Iterable, Iterator
from math import isnan
from numbers import Real

from ldfjax.errors import InputError, listing
from ldfjax.io.elements.records import Records
from ldfjax.io.tabular.numbers import NumberFormat
from ldfjax.io.tabular.table import Numbers
from ldfjax.io.tabular.units import UNITS
from ldfjax.network.layout import Label

_DIGITS = r"\d[\d.,]{0,20}"
_BEFORE = rf"(?<![\d.])(?<!\d,)(?P<number>{_DIGITS}(?:\s?/\s?{_DIGITS})?)"
_GAP = r"[\s_:=,()\[\]]{0,8}"
_AFTER = rf"{_GAP}(?P<number>{_DIGITS})"
_BASE = r"(?:base|s_?b\b)[a-z ]{0,8}?"
_LEVELS = [
    rf"{_BEFORE}[\s-]?(?P<unit>kv|(?-i:V))(?![a-z])",  # 12.66 kV
    rf"(?<![\d\s,-])[\s,]?(?:(?<![a-z])|(?<=base))(?P<unit>kv)(?:{_GAP}base)?{_AFTER}",  # kV: 12.66
]
_POWERS = [
    rf"{_BASE}{_AFTER}[\s,]?(?P<unit>[km]va)\b",  # base 10 MVA
    rf"{_BEFORE}\s?(?P<unit>[km]va)\s?base",
    rf"{_BASE}{_GAP}(?P<unit>[km]va){_AFTER}",  # baseMVA = 10
]
_HIGHEST_KV = 1200.0
_OPTION = "base_kv= (--base-kv), in kV between phases"


class Bases:
    """The bases that the user gives, or else a column, a title, a remark or a sheet's name."""

    def __init__(
        self,
        remarks: list[str],
        base_kv: float | None,
        base_mva: float | None,
        placed: dict[Records, list[Label]],
        notes: list[str],
    ) -> None:
        self._notes, self._remarked = notes, levels_in(remarks)
        self._levels = {
            bus: _checked_level(kv)
            for records, at in placed.items()
            for bus, kv in zip(at, records.quantity("base_kv")[0].tolist(), strict=True)
            if kv and not isnan(kv)
        }
        distinct: set[float | str] = set(self._levels.values())
        self._level = next(iter(self._levels.values())) if len(distinct) == 1 else None
        if base_kv is not None:
            self._level = _checked_level(base_kv)
            if len(distinct) > 1:
                raise InputError("The table gives its buses several levels, so leave out base_kv.")
            if (stated := distinct or self._remarked) and base_kv not in stated:
                notes.append(f"base_kv = {base_kv:g} holds, though the file says {_kv(stated)}.")
            self._levels = {}
        if isinstance(base_mva, bool) or not isinstance(base_mva, Real | None):
            raise InputError(f"base_mva must be a number, and not {base_mva!r:.60}.")
        powers = base_powers_in(remarks) if base_mva is None else {float(base_mva)}
        self._mva = next(iter(powers)) if len(powers) == 1 else None
        self.mva = self._mva if isinstance(self._mva, float) else 1.0

    def kilovolts(self, bus: Label) -> float:
        """A bus's nominal voltage between phases."""
        if bus in self._levels:
            return self._levels[bus]
        if self._levels and self._level is None:
            raise InputError(f"Bus {bus} has no voltage level, and the others differ in theirs.")
        if self._level is None:
            match list(self._remarked):
                case [float(level)]:
                    self._level = _checked_level(level)
                    self._notes.append(
                        f"The voltage level is {level:g} kV, as the file's text says."
                    )
                case _:
                    said = f"mentions {_kv(self._remarked)}" if self._remarked else "does not say"
                    raise InputError(
                        f"Ohms and amperes need the voltage level, and the file {said}. Give "
                        f"{_OPTION}."
                    )
        return self._level

    def base_power(self, records: Records, name: str) -> float:
        """The MVA that a column in pu refers to."""
        if not isinstance(self._mva, float):
            raise records.error(
                "It is in pu, but the file does not give one base power. Give it with base_mva= "
                "(--base-mva).",
                meaning=name,
            )
        return self._mva

    def power(self, records: Records, name: str) -> Numbers:
        """A column in MW, MVAr or MVA."""
        numbers, kind = records.quantity(name)
        return numbers * (self.base_power(records, name) if kind == "pu" else 1.0)


def _checked_level(kv: object) -> float:
    if isinstance(kv, bool) or not isinstance(kv, Real) or not 0 < float(kv) < _HIGHEST_KV:
        raise InputError(f"The voltage level is {kv!r} kV, which no feeder has. Give {_OPTION}.")
    return float(kv)


def _kv(levels: Iterable[float | str]) -> str:
    return listing(sorted(f"{kv:g} kV" if isinstance(kv, float) else kv for kv in levels))


def levels_in(remarks: Iterable[str]) -> set[float | str]:
    """The voltages in kV. One that could be read two ways is returned as its text.

    >>> levels_in(["IEEE 33-bus, 12.66 kV, 3715 kW", "Vbase (kV),12.66"]), levels_in(["110/20 kV"])
    ({12.66}, {'110/20 kV'})
    """
    return set(_find(_LEVELS, remarks))


def base_powers_in(remarks: Iterable[str]) -> set[float | str]:
    """The base powers in MVA, likewise.

    >>> base_powers_in(["Sbase = 100 kVA", "baseMVA,0.1", "behind a 10 MVA transformer"])
    {0.1}
    """
    return set(_find(_POWERS, remarks))


def _find(patterns: list[str], remarks: Iterable[str]) -> Iterator[float | str]:
    text = "\n\0".join(remarks)  # no pattern reaches from one line into the next
    for pattern in patterns:
        for match in re.finditer(pattern, text, re.IGNORECASE):
            number, unit = match["number"].rstrip(".,"), match["unit"].lower()
            # Nobody counts kV in thousands, but 12.660 V may well be 12,660.
            marks = NumberFormat([number + "0"] * (unit == "kv"), delimiter="")
            try:
                yield round(marks.read(number) * UNITS[unit].scale, 12)
            except ValueError:
                yield f"{number} {match['unit']}"
