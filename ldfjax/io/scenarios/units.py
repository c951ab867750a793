"""Reading units, alone or in the midst of a heading or a title."""

import re
from math import nan
from typing import NamedTuple

from ldfjax.io.tabular.units import CENTS, CURRENCY, NARROW

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_BASES = {"w": "MW", "var": "MVAr", "va": "MVA"}
POWERS = tuple(_BASES.values())
_WORDS = {
    r"kilo-?watt(?:s\b)?|кВт|千瓦": "kW",
    r"mega-?watt(?:s\b)?|МВт|兆瓦": "MW",
    r"\bwatt(?:s\b)?|\bВт": "W",
    r"(?<=W)[ ·*-]?(?:hours?|stunden?|heures?|ч|时|時)": "h",
    r"per ?cent(?:age)?|\bprozent\b|\bpct\b|pour ?cent": "%",
    r"\bper[ -]unit\b": "pu",
    r"\s*(?:/|\b(?:per|pro|par|je)\b)\s*": "/",
    r"(?<=wh)/(?:\d+ ?-?min\w*|(?:half|quarter)[ -]hour|interval\w*|period|hh)": "",
    r"(?<=wh/)h(?:ou)?r\b": "h",
}
_QUANTITY = r"(?P<prefix>[kmg]?)(?P<base>w|var|va)(?P<energy>[ ·.-]?hr?)?"
_POWER = re.compile(rf"{_QUANTITY}(?P<hourly>/h)?", re.I)
_PRICE = re.compile(rf"(?:(?P<cents>{CENTS})|(?P<money>{CURRENCY}|(?-i:[A-Z]{{3}})))?", re.I)
_PRICE_PER = re.compile(rf"{_PRICE.pattern}/{_QUANTITY}", re.I)
_FACTORS = {"%": 0.01, "pu": 1.0, "-": 1.0, "1": 1.0, "factor": 1.0, "kw/kwp": 1.0, "mw/mw": 1.0}
# In running text, a bare W, c or p is a unit only in brackets, after "in" or before a slash.
_MENTION = re.compile(
    rf"(?:(?<![a-z])(?:{CENTS}|{CURRENCY})[ /]|/)(?:[kmg]wh|[kmg]varh)r?(?![a-z])"
    rf"|(?<![a-z])[km]?{CURRENCY}/[a-z]+"
    r"|(?!(?-i:KW) ?\d)"  # the German for a week of the year
    r"(?:(?<![a-z])[kmg]|(?-i:[kKM](?=W)))(?:w|var?)(?:hr?)?(?:/\w+)?(?![a-z])"
    r"|(?:(?<=[(\[])|(?<=in )|(?<=: ))(?:w|var?|(?-i:A)(?=[)\]]))(?![\w/])|(?<= )(?-i:W)$|%|¢"
    r"|(?<![a-z])(?:wh|p\.?u|amps|amperes|(?:euro)?cents?|(?-i:ct)|pence|[øö]re|rappen)(?![a-z])",
    re.IGNORECASE,
)


class Unit(NamedTuple):
    text: str
    kind: str  # a field's own unit; MWh for an energy; or "money" for a currency alone
    factor: float = 1.0
    money: float | None = None  # 0.01 for cents, 1 for a currency, None if it is not said

    def fits(self, own: str) -> bool:
        """Whether a field in `own` can be given in this unit."""
        if own in POWERS:
            return self.kind in (own, f"{own}h")
        is_money = self.kind == "money" and own.startswith("per ")
        return is_money or self.kind == own or (self.kind == "factor" and own in ("pu", ""))


def parse_unit(text: str, own: str = "") -> Unit | None:
    """The unit that text is. `own` is the unit of the field that it is for.

    >>> parse_unit("ct/kWh")
    Unit(text='ct/kWh', kind='per MWh', factor=1000.0, money=0.01)
    """
    plain = _plain(text[:60]).removeprefix("in ")
    bare = plain.replace(".", "").replace(" ", "").lower()
    is_own = own and re.sub(r"^[^/]{1,3}/", "/", bare) == _plain(own).lower()
    if is_own and not _PRICE_PER.fullmatch(plain):
        return Unit(text, own)
    if bare in _FACTORS or re.match(r"% ?(?:of|de|vo)", plain):
        return Unit(text, "factor", _FACTORS.get(bare, 0.01))
    if match := _POWER.fullmatch(bare):
        kind = _BASES[match["base"].lower()] + "h" * bool(match["energy"] and not match["hourly"])
        return Unit(text, kind, _PREFIXES[match["prefix"].lower()])
    if not plain or not (match := _PRICE_PER.fullmatch(plain) or _PRICE.fullmatch(plain)):
        return None
    money = 0.01 if match["cents"] else 1.0 if match["money"] else None
    if match.re is _PRICE:
        return Unit(text, "money", 1.0, money)
    kind = f"per {_BASES[match['base'].lower()]}{'h' if match['energy'] else ''}"
    return Unit(text, kind, 1 / _PREFIXES[match["prefix"].lower()], money)


def mentions(text: str) -> list[tuple[Unit, bool]]:
    """The units in running text, and whether each follows a number, as in "a 500 kW plant".

    >>> [(unit.text, counted) for unit, counted in mentions("load_kw at 5 cents per kWh")]
    [('kw', False), ('cents/kWh', True)]
    """
    text, found = _plain(text), []
    for match in _MENTION.finditer(text):
        spelling = re.sub(r"(?<=.) (?=[^/]+$)", "/", match[0])  # price_eur_mwh
        is_price = re.match(rf"[km]?{CURRENCY}/", spelling, re.IGNORECASE)
        unit = parse_unit(spelling) or Unit(spelling, "per unknown" if is_price else "unknown", nan)
        before = text[max(match.start() - 2, 0) : match.start()].rstrip()
        found.append((unit, before[-1:].isdigit()))
    return found


def choices(own: str) -> str:
    """The units that a field takes, for a message."""
    if own in POWERS:
        return f"{own}, k{own[1:]} or {own[1:]}"
    if own in ("per MWh", "per MVArh"):
        return f"{own} or per k{own[5:]}, in any currency or in cents"
    return "% or pu" if own == "factor" else own or "no unit"


def _plain(text: str) -> str:
    text = " ".join(text.translate(NARROW).replace("_", " ").split())
    for pattern, short in _WORDS.items():
        text = re.sub(pattern, short, text, flags=re.IGNORECASE)
    return text
