"""The units that tables use: how they are spelled, where text names them, and their worth."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    kind: str  # the reference unit, as a feeder's fields name theirs
    scale: float = 1.0  # how many of the reference it is


CURRENCY = (
    r"(?:(?:us|au?|ca?|nz|r)?\$|[€£¥₹]|euros?|dollars?|pounds?|kr\.?|zł|eur|usd|gbp|chf|dkk|nok|sek"
    r"|pln|czk|huf|ron|bgn|aud|cad|nzd|jpy|cny|rmb|inr|brl|zar|mxn|krw|sgd)"
)
POWERS = {"MW": "w", "MVAr": "var", "MVA": "va"}
_PREFIXES = {"k": 1e-3, "m": 1.0, "": 1e-6, "g": 1e3}
_KILOMETRES = {"km": 1.0, "m": 1e-3, "ft": 0.3048e-3, "feet": 0.3048e-3, "kft": 0.3048}
_KILOMETRES |= dict.fromkeys(("mi", "mile", "miles"), 1.609344)
_OF_A_LINE = {"ohm": {"ohm": 1.0, "mohm": 1e-3}, "S": {"us": 1e-6, "ms": 1e-3, "s": 1.0}}


def _all_units() -> dict[str, Unit]:
    scales = _OF_A_LINE | {
        "share": {"%": 0.01, "factor": 1.0, "kw/kwp": 1.0, "mw/mw": 1.0},
        "pu": {"pu": 1.0},
        "kV": {"kv": 1.0, "v": 1e-3},
        "kA": {"a": 1e-3, "ka": 1.0, "amp": 1e-3, "amps": 1e-3, "amperes": 1e-3},
        "km": _KILOMETRES,
        "h": {"h": 1.0, "hours": 1.0, "hrs": 1.0, "min": 1 / 60, "minutes": 1 / 60},
        "per h": {"%/h": 0.01, "/h": 1.0, "1/h": 1.0, "%/hour": 0.01, "/hour": 1.0},
        "per day": {"%/day": 0.01, "/day": 1.0, "1/day": 1.0, "%/d": 0.01},
        "per month": {"%/month": 0.01, "/month": 1.0, "1/month": 1.0},
        "cent": {"cent": 0.01},
        "other": dict.fromkeys(("twh", "j", "kj", "mj", "gj", "btu", "kwp", "w/m2", "nf/km"), 1.0),
    }
    for kind, base in POWERS.items():
        power = {prefix + base: scale for prefix, scale in _PREFIXES.items()}
        energy = {f"{name}h": scale for name, scale in power.items()}
        prices = {
            f"{money}/{name}": size / scale
            for money, size in {"": 1.0, "cent": 0.01}.items()
            for name, scale in energy.items()
        }
        scales |= {kind: power, f"{kind}h": energy, f"per {kind}h": prices}
    for kind, own in _OF_A_LINE.items():
        scales[f"{kind}/km"] = {
            f"{name}/{length}": scale / km
            for name, scale in own.items()
            for length, km in _KILOMETRES.items()
        }
    return {name: Unit(kind, x) for kind, units in scales.items() for name, x in units.items()}


UNITS = _all_units()  # by their names as `squashed` leaves them

_SPELLINGS = [
    (re.compile(pattern), spelling)
    for pattern, spelling in {
        r"kilo-?watt(?:s\b)?|квт": "kw",
        r"mega-?watt(?:s\b)?|мвт": "mw",
        r"\bwatts?\b": "w",
        r"(?<=w)[ ·*-]?(?:hours?|stunden?|heures?|hr\b|ч)": "h",
        r"per[ -]unit|\bp\. ?u\b\.?": "pu",
        r"per ?cent(?:age)?\b|\bp(?:rozent|ct)\b": "%",
        r"\s*(?:/|\b(?:per|pro|par|je)\b)\s*": "/",
        r"(?<=[wr]h)/(?:\d+ ?-?min\w*|(?:half|quarter)[ -]hour|interval\w*|period|hh)": "",
        r"(?<=[wr])h/h\b": "",
        r"ω|ohms": "ohm",
        r"μ": "u",
        r"vars\b": "var",
        r"(?<![a-z])(?:(?:€|euro?|us)[ -]?)?(?:cents?|cts?|centimes|pence|[øö]re|rappen|¢)(?![a-z])"
        r"|(?<![a-z])(?:c€?|p|snt|ore|rp\.?)(?=/[km]wh)": "cent",
        r"cent[. ]+(?=[km]wh)": "cent/",
        rf"(?<![a-z]){CURRENCY}(?:/| (?=[km]wh))": "/",
    }.items()
]
_WORD = re.compile(r"(?P<number>\d ?)?(?P<word>(?:%|[^\W\d]+)(?:/\w+)?|/\w+)")
_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]$")


def squashed(text: str) -> str:
    """Text in lower case, without spaces and punctuation, and with one spelling for each unit.

    >>> squashed("R (Ω per km)"), squashed("Q_L, kVAr"), squashed("Cost [€/kWh]")
    ('rohm/km', 'qlkvar', 'cost/kwh')
    """
    return re.sub(r"[^\w/%]", "", _respelled(text[:200]))


def spelled(name: str) -> str:
    """A squashed unit as people write it.

    >>> [spelled(name) for name in ("kw", "mvar", "cent/kwh", "/mwh", "mohm")]
    ['kW', 'MVAr', 'cent/kWh', 'per MWh', 'mohm']
    """
    name = re.sub("^/", "per ", name)
    return re.sub(
        r"\b([kmg]?)(w|va?|a)(r?h?)\b", lambda m: (m[1] + m[2]).upper() + m[3], name
    ).replace("K", "k")


def is_unit(text: str) -> bool:
    """Whether text is a unit or a currency, and nothing else.

    >>> [is_unit(text) for text in ("kWh", "ct/kWh", "Ohm/km", "€", "peak", "")]
    [True, True, True, True, False, False]
    """
    return len(text) < 40 and (squashed(text) in UNITS or is_currency(text))


def is_currency(text: str) -> bool:
    return re.fullmatch(CURRENCY, text, re.IGNORECASE) is not None


def units_in(text: str) -> list[str]:
    """The units that running text names, but not those of its own numbers, as in "a 5 kW plant".

    A power or an energy per something else, which no column can be in, is returned as it stands.

    >>> units_in("LoadkWh of a 5 kW plant (W), price_eur_mwh, in kW/kvar or kWh per day")
    ['kwh', 'w', '/mwh', 'kw', 'kvar', 'kwh/day']
    """
    text = re.sub(r"(?<=[a-z])(?=[kKM]W)|KW ?\d+", " ", text[:5000])  # KW 23 is a German week
    text, found = _respelled(re.sub(r"(?<=[kKM]) (?=W)", "", text)), list[str]()
    for match in _WORD.finditer(text):
        word, before = match["word"], text[max(match.start() - 3, 0) : match.start()]
        head, _, tail = word.partition("/")
        is_a_word_too = word.isalpha() and (len(word) == 1 or word in ("us", "ms", "mi", "min"))
        if match["number"] or (is_a_word_too and not before.endswith(("(", "[", "in ", ": "))):
            continue
        if word in UNITS and (not is_a_word_too or word == "w" or before[-1] in "(["):
            found.append(word)
        elif head in UNITS and UNITS[head].kind.rstrip("h") in POWERS:
            found += [head, tail] if "var" in tail else [word]
        elif f"/{tail}" in UNITS:
            found.append(f"/{tail}")
    return list(dict.fromkeys(found))


def split_unit(heading: str) -> tuple[str, str | None]:
    """A heading without the brackets at its end, and what they hold.

    >>> split_unit("Load (kW)"), split_unit("Load")
    (('Load', 'kW'), ('Load', None))
    """
    heading = heading.strip()
    match = _BRACKETS.search(heading)
    return (heading[: match.start()].strip(), match[1].strip()) if match else (heading, None)


@lru_cache(maxsize=4096)
def _respelled(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().replace("_", " ")
    for pattern, spelling in _SPELLINGS:
        text = pattern.sub(spelling, text)
    return text
