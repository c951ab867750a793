"""Try Theorem 1 and the path bound on many congested instances.

python -m experiments.audit [--instances N] [--feeders NAME ...] [--out DIR]

The exit status is 1 if a bound fails where it is claimed.
"""

import argparse
import math
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import ldfjax
from experiments.audit_instances import FEEDERS, draw_instances
from ldfjax import Feeder
from ldfjax.cli import console, options, outputs
from ldfjax.files import refuse_to_overwrite
from ldfjax.io.writing import write_csv
from ldfjax.pricing import CongestionBounds, path_bound
from ldfjax.pricing.binding import price_scale

# Both are shares of an instance's dearest offer.
TOLERANCE = 1e-5  # a bound fails if a change exceeds it by more: the accuracy of the prices
MOVED = 1e-3  # tightness is measured where a price moves by more
BATCH = 1024
BOUNDS = {
    "theorem1": "Theorem 1",
    "path": "Path bound",
    "farthest": "Path bound with\nno redispatch",
    "short": "Path bound from\nflow prices alone",
}


def judge(instances: Feeder, bounds: CongestionBounds) -> pd.DataFrame:
    """A row per instance: what is claimed, how far each bound is exceeded, and how tight it is."""
    scale = np.asarray(price_scale(instances, bounds.congested))[:, None, None]
    change = np.abs(np.stack([bounds.change_p, bounds.change_q], axis=1))
    voltage_change = (
        ldfjax.price_components(instances, bounds.congested).voltage
        - ldfjax.price_components(instances.replace(flow_limit=np.inf), bounds.uncongested).voltage
    )
    flow_price = bounds.congested.flow_price[:, None]
    candidates = {
        "path": np.stack([bounds.path_p, bounds.path_q], axis=1),
        "farthest": np.asarray(path_bound(instances, flow_price, voltage_change=voltage_change)),
        "short": np.asarray(path_bound(instances, flow_price)),
        "theorem1": np.asarray(bounds.theorem1)[:, None, None],
    }
    columns: dict[str, Any] = {
        "lines_binding": np.asarray(bounds.binding).sum(axis=1),
        "voltage_binds": bounds.voltage_binds,
        "k": bounds.k,
        "unique": np.asarray(bounds.unique).all(axis=1),
        "path_claimed": bounds.path_applies,
        "farthest_claimed": bounds.path_applies,
        "short_claimed": bounds.path_applies & ~bounds.voltage_binds,
        "theorem1_claimed": bounds.theorem1_applies,
    }
    moved = np.ma.masked_where(~(change > MOVED * scale), change)
    for name, bound in candidates.items():
        columns[f"{name}_excess"] = ((change - bound) / scale).max(axis=(1, 2))
        ratio = bound / moved
        peak = np.take_along_axis(ratio, moved.argmax(axis=2)[..., None], axis=2)[..., 0]
        for row, price in enumerate("pq"):
            columns[f"{name}_{price}_typical"] = np.ma.median(ratio[:, row], axis=1).filled(np.nan)
            columns[f"{name}_{price}_peak"] = np.ma.filled(peak[:, row], np.nan)
    return pd.DataFrame(columns)


def audit_feeder(
    name: str, count: int, rng: np.random.Generator, witnesses: dict[str, Feeder]
) -> pd.DataFrame:
    """Judge `count` congested instances, half of them drawn with tight voltage limits.

    `witnesses` keeps the smallest instance of each kind of failure.
    """
    feeder, frames, endings = FEEDERS[name](), [], Counter[str]()
    for tight_voltage in (False, True):
        missing = math.ceil(count / 2)
        while missing > 0:
            instances = draw_instances(feeder, min(BATCH, count), rng, tight_voltage=tight_voltage)
            bounds = jax.device_get(ldfjax.congestion_bounds(instances))
            codes = np.where(
                bounds.congested.ok, bounds.uncongested.status, bounds.congested.status
            )
            endings.update(ldfjax.Status(code).name for code in codes)
            frame = judge(instances, bounds)
            frame = frame[frame.lines_binding > 0].head(missing)
            for kind, failed in failures(frame).items():
                known = witnesses.get(kind)
                if failed.any() and (known is None or len(known.bus_ids) > len(feeder.bus_ids)):
                    witnesses[kind] = instances.select(int(failed.idxmax()))
            frames.append(frame)
            missing -= len(frame)
    counts = ", ".join(f"{number:,} {status}" for status, number in endings.most_common())
    console.say(f"{name}: drew {counts}.")
    return pd.concat(frames).assign(feeder=name)


def failures(frame: pd.DataFrame) -> dict[str, pd.Series]:
    """The failures that would be a finding, and the two ways that Theorem 1 fails as printed."""
    fails = {name: frame[f"{name}_excess"] > TOLERANCE for name in BOUNDS}
    return {
        **{f"{name}-claimed": fails[name] & frame[f"{name}_claimed"] for name in fails},
        "theorem1-no-load": fails["theorem1"] & (frame.k == 0) & ~frame.voltage_binds,
        "theorem1-voltage": fails["theorem1"] & (frame.k > 0) & frame.voltage_binds,
    }


def report(results: pd.DataFrame) -> None:
    binds, lines = results.voltage_binds, results.lines_binding
    groups = {
        **{str(name): frame for name, frame in results.groupby("feeder", sort=False)},
        "No voltage limit binds, K > 0": results[~binds & (results.k > 0)],
        "No voltage limit binds, K = 0": results[~binds & (results.k == 0)],
        "A voltage limit binds": results[binds],
        "1 line binds": results[lines == 1],
        "2 or 3 lines bind": results[lines.between(2, 3)],
        "4 or more lines bind": results[lines >= 4],
        "All": results,
    }

    def failed(frame: pd.DataFrame, name: str, claimed: bool) -> str:
        excess = frame[f"{name}_excess"][frame[f"{name}_claimed"] == claimed]
        return f"{(excess > TOLERANCE).sum():,} of {len(excess):,}"

    for claimed, where in [(True, "where each bound is claimed"), (False, "elsewhere")]:
        rows = [
            [label, *(failed(frame, name, claimed) for name in BOUNDS)]
            for label, frame in groups.items()
        ]
        console.table(["", *BOUNDS.values()], rows, title=f"Failures {where}")

    def tightness(frame: pd.DataFrame, name: str, price: str) -> str:
        claimed = frame[frame[f"{name}_claimed"]]
        medians = (claimed[f"{name}_{price}_{at}"].dropna().median() for at in ("typical", "peak"))
        return "{} ({})".format(*map(console.number, medians))

    for price, word in [("p", "real"), ("q", "reactive")]:
        rows = [
            [label, *(tightness(frame, name, price) for name in BOUNDS)]
            for label, frame in groups.items()
        ]
        title = (
            f"Bound over {word} change, median: at the buses that move (at the one that moves most)"
        )
        console.table(["", *BOUNDS.values()], rows, title=title)

    worst = max(results[f"{name}_excess"][results[f"{name}_claimed"]].max() for name in BOUNDS)
    console.say(
        f"\n{len(results):,} congested instances, {(~results.unique).sum():,} with a price that is "
        f"not unique. A change exceeds a claimed bound by at most {worst:.1e} of the dearest offer."
    )


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instances", type=options.positive_integer, default=120_000)
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=list(FEEDERS))
    parser.add_argument("--seed", type=int, default=0)
    outputs.add_out(parser, "where the rows and the smallest failures go")
    parser.set_defaults(out=Path("results/audit"))
    args = parser.parse_args(argv)
    table_path = args.out / "instances.csv"
    if not args.overwrite:
        refuse_to_overwrite(table_path)
    args.out.mkdir(parents=True, exist_ok=True)

    rng, each = np.random.default_rng(args.seed), math.ceil(args.instances / len(args.feeders))
    witnesses: dict[str, Feeder] = {}
    frames = []
    with console.progress("Auditing", len(args.feeders)) as update:
        for done, name in enumerate(args.feeders):
            update(done, name)
            frames.append(audit_feeder(name, each, rng, witnesses))
    results = pd.concat(frames, ignore_index=True)
    report(results)
    write_csv(results, table_path, overwrite=args.overwrite)
    for kind, instance in witnesses.items():
        path = args.out / f"{kind}.json"
        ldfjax.save(instance, path, overwrite=args.overwrite)
        console.say(f"The smallest failure of its kind has {len(instance.bus_ids)} buses: {path}")
    return int(any(kind.endswith("claimed") for kind in witnesses))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())
