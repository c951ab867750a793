"""Telling a unit from other text. What a unit is worth is up to each reader."""

import re

NARROW = {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # from full-width letters
CURRENCY = (
    r"(?:(?:US|AU?|CA?|NZ|R)?\$|[€£¥₹]|euros?|dollars?|pounds?|kr\.?|zł|eur|usd|gbp|chf|dkk|nok|sek"
    r"|pln|czk|huf|ron|bgn|aud|cad|nzd|jpy|cny|rmb|inr|brl|zar|mxn|krw|sgd)"
)
CENTS = (
    r"(?:(?:€|euro?|us)[ -]?)?"
    r"(?:cents?|cts?\.?|centimes|c€|snt|c|¢|p|pence|øre|öre|ore|rp\.?|rappen)"
)
_MEASURE = (
    r"[kmg]?(?:wh?|wp|var?h?|varh?|v|a|ohms?|Ω|s)|[uµμn][sf]|p\.? ?u\.?|per[ -]unit|%|k?m|h|°c"
)
_MEASURE += r"|(?:kilo|mega)?watts?(?:[ -]?hours?)?|per ?cent"
_UNIT = re.compile(
    rf"(?:{CURRENCY}|{CENTS}|{_MEASURE})?(?: ?(?:/|per ) ?(?:{_MEASURE}|m2|m²))?", re.IGNORECASE
)
_BRACKETS = re.compile(r"[\[(]([^\[\]()]*)[\])]$")


def is_unit(text: str) -> bool:
    """Whether text is a unit of power systems or of money, and nothing else.

    >>> [is_unit(text) for text in ("kWh", "ct/kWh", "Ohm/km", "peak", "")]
    [True, True, True, False, False]
    """
    return 0 < len(text) < 40 and _UNIT.fullmatch(text.translate(NARROW)) is not None


def split_unit(heading: str) -> tuple[str, str | None]:
    """A heading without the brackets at its end, and what they hold.

    >>> split_unit("Load (kW)"), split_unit("Load")
    (('Load', 'kW'), ('Load', None))
    """
    heading = heading.strip()
    match = _BRACKETS.search(heading.translate(NARROW))
    return (heading[: match.start()].strip(), match[1].strip()) if match else (heading, None)
