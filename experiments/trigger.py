"""Count the solves that `track_prices` saves, and the moves that it misses, against every solve.

python -m experiments.trigger [--days N] [--minutes M ...] [--thresholds T ...]
"""

import argparse
from collections.abc import Sequence

import jax
import numpy as np
from scipy.signal import lfilter

import ldfjax
from ldfjax import Feeder
from ldfjax.cli import console, options
from ldfjax.pricing import track_prices


def daily_series(feeder: Feeder, days: float, minutes: float, seed: int) -> Feeder:
    """Made-up demand: a daily swing from 60% to 100%, and 5% of noise per bus that lasts hours."""
    hours = np.arange(0, 24 * days, minutes / 60)
    memory = np.exp(-minutes / 180)
    shocks = np.random.default_rng(seed).normal(0, 0.05, (len(hours), len(feeder.bus_ids)))
    shocks[1:] *= np.sqrt(1 - memory**2)
    level = 0.8 - 0.2 * np.cos(2 * np.pi * hours / 24)
    factor = level[:, None] * (1 + lfilter([1], [1, -memory], shocks, axis=0))
    return feeder.replace(p_demand=feeder.p_demand * factor, q_demand=feeder.q_demand * factor)


def measure(series: Feeder, threshold: float) -> list[object]:
    """A miss is a step at which some held price is off by more than the threshold."""
    exact, held = jax.device_get((ldfjax.solve(series), track_prices(series, threshold)))
    truth = np.hstack([exact.price_p, exact.price_q])
    prices = np.hstack([held.price_p, held.price_q])

    def misses(prices: np.ndarray) -> np.ndarray:
        error = np.abs(prices - truth).max(axis=1)
        return (error > threshold) | (np.isnan(error) & ~np.isnan(prices[:, 0]))

    # The simplest rival spends as many solves, evenly in time.
    steps = np.arange(len(truth))
    ticks = np.linspace(0, len(steps), held.solved.sum(), endpoint=False).astype(int)
    by_the_clock = truth[ticks[np.searchsorted(ticks, steps, side="right") - 1]]
    moves = (np.abs(np.diff(truth, axis=0)).max(axis=1) > threshold).sum()
    return [
        len(steps),
        f"{1 - held.solved.mean():.1%}",
        moves,
        misses(prices).sum(),
        float(np.nanmax(np.abs(prices - truth))),
        misses(by_the_clock).sum(),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    number = options.positive_number
    parser.add_argument("--feeder", default="case141_der")
    parser.add_argument("--days", type=number, default=7)
    parser.add_argument("--minutes", type=number, nargs="+", default=[1, 15])
    parser.add_argument("--thresholds", type=number, nargs="+", default=[0.1, 1, 10])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)

    feeder, rows = ldfjax.load(args.feeder), []
    for minutes in args.minutes:
        series = daily_series(feeder, args.days, minutes, args.seed)
        rows += [[f"{minutes:g}", f"{x:g}", *measure(series, x)] for x in args.thresholds]
    columns = ["Minutes\nper step", "Threshold\nper MWh", "Steps", "Solves\nsaved"]
    columns += [
        "Moves over\nthe threshold",
        "Steps\nmissed",
        "Worst\nerror",
        "Steps missed\nby a clock",
    ]
    console.table(columns, rows, left=())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
