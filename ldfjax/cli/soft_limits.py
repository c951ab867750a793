"""The option --soft-limits."""

import argparse
from typing import Any

from ldfjax.cli.options import positive_number


def add_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--soft-limits",
        metavar="voltage=PRICE,flow=PRICE",
        type=_prices,
        help="let voltage limits, ratings or both be broken, at a price per hour and per pu or MVA",
    )


def apply(args: argparse.Namespace, feeder: Any) -> Any:
    return feeder.with_soft_limits(**args.soft_limits) if args.soft_limits else feeder


def _prices(text: str) -> dict[str, float]:
    prices = {}
    for item in text.split(","):
        kind, _, price = map(str.strip, item.partition("="))
        if kind not in ("voltage", "flow") or kind in prices:
            raise argparse.ArgumentTypeError(
                f"{item!r} is out of place. Write voltage=1e4,flow=1e3, or one of the two"
            )
        prices[kind] = positive_number(price)
    return prices
