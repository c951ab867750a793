"""What each unit is worth, by the kind of quantity. Units are spelled as `squashed` leaves them."""

import re
import unicodedata
from typing import NamedTuple

from ldfjax.io.tabular.units import CENTS, CURRENCY


class Unit(NamedTuple):
    """`scale` times a reference: MW, MWh, ohm, km and so on, or whatever `of` names."""

    scale: float
    of: str = ""


Units = dict[str, Unit]  # the first is the one that messages suggest


def squashed(text: str) -> str:
    """Text in lower case, without spaces and punctuation, and with one spelling for each unit.

    >>> squashed("R (Ω per km)"), squashed("Q_L, kVAr"), squashed("Cost [€/kWh]")
    ('rohm/km', 'qlkvar', 'cost/kwh')
    """
    text = unicodedata.normalize("NFKC", text[:200]).casefold().replace("_", " ")
    for pattern, spelling in _SPELLINGS:
        text = pattern.sub(spelling, text)
    return text


def spelled(unit: str) -> str:
    """A squashed unit in its usual case.

    >>> [spelled(unit) for unit in ("kw", "mvar", "cent/kwh", "mohm")]
    ['kW', 'MVAr', 'cent/kWh', 'mohm']
    """
    return re.sub(
        r"\b([km]?)(w|va?|a)(h|r|)\b", lambda m: m[1].replace("m", "M") + m[2].upper() + m[3], unit
    )


_SPELLINGS = [
    (re.compile(pattern, re.IGNORECASE), spelling)
    for pattern, spelling in {
        r"per[ -]unit": "pu",
        r"per ?cent\b|\bpct\b": "%",
        r"\bper\b": "/",
        r"ω|ohms": "ohm",
        r"μ": "u",
        r"^b[ (\[]+us\b": "susceptance us",  # which is no bus
        r"vars\b": "var",
        rf"(?<![a-z]){CENTS} *(?=/ *[km]wh)": "cent",
        rf"(?<![a-z]){CURRENCY} *(?=/)": "",
        r"[^\w/%]": "",
    }.items()
]


def _prefixed(*names: str) -> Units:
    scales = {"k": 1e-3, "m": 1.0, "": 1e-6}
    return {prefix + name: Unit(scale) for name in names for prefix, scale in scales.items()}


def _per_length(units: Units) -> Units:
    return units | {
        f"{name}/{length}": Unit(unit.scale / km.scale, "length")
        for name, unit in units.items()
        for length, km in LENGTH.items()
    }


_PER_UNIT = {"pu": Unit(1.0, "base")}
_MILE, _FOOT = Unit(1.609344), Unit(0.3048e-3)
_OF_ENERGY = {"%": Unit(0.01, "energy"), "pu": Unit(1.0, "energy")}

LENGTH = {"km": Unit(1.0), "m": Unit(1e-3), "ft": _FOOT, "feet": _FOOT, "kft": Unit(0.3048)}
LENGTH |= {"mi": _MILE, "mile": _MILE, "miles": _MILE}
IMPEDANCE = _per_length({"ohm": Unit(1.0), "mohm": Unit(1e-3)}) | _PER_UNIT
ADMITTANCE = _per_length({"us": Unit(1e-6), "ms": Unit(1e-3), "s": Unit(1.0)}) | _PER_UNIT
POWER = _prefixed("w")
REAL_POWER = POWER | _PER_UNIT
REACTIVE_POWER = _prefixed("var") | _PER_UNIT
APPARENT_POWER = _prefixed("va") | _PER_UNIT
RATING = APPARENT_POWER | {"a": Unit(1e-3, "current"), "ka": Unit(1.0, "current")}
RATING |= {"amp": RATING["a"], "amps": RATING["a"]}
LEVEL = {"kv": Unit(1.0), "v": Unit(1e-3)}
SHARE = {"%": Unit(0.01), "pu": Unit(1.0)}
PRICE = {"/mwh": Unit(1.0), "/kwh": Unit(1e3), "cent/kwh": Unit(10.0), "cent/mwh": Unit(0.01)}
ENERGY = _prefixed("wh")
STORED = ENERGY | _OF_ENERGY
STATE_OF_CHARGE = _OF_ENERGY | ENERGY
HOURS = {"h": Unit(1.0), "hours": Unit(1.0), "hrs": Unit(1.0), "min": Unit(1 / 60)}
DECAY = {
    f"{share}/{period}": Unit(scale, period)
    for share, scale in {"%": 0.01, "": 1.0, "1": 1.0}.items()
    for period in ("h", "hour", "d", "day", "month")
}
PERIOD_HOURS = {"h": 1.0, "hour": 1.0, "d": 24.0, "day": 24.0, "month": 730.0}
