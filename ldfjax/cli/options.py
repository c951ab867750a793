"""The arguments that commands share, and what they mean."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import ldfjax
from ldfjax.cli import console
from ldfjax.errors import InputError, listing
from ldfjax.io.scenarios import Scenarios
from ldfjax.io.scenarios.reader import Durations
from ldfjax.io.stock import recipe_for
from ldfjax.network import Feeder, ThreePhaseFeeder
from ldfjax.network.batches import AnyFeeder
from ldfjax.network.labels import locate
from ldfjax.network.three_phase.feeder import refuse_three_phases

_ABOUT_A_TABLE = ("column", "only_named_columns", "where", "sheet", "timezone", "decimal", "align")


def positive_number(text: str) -> float:
    """An argparse type."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def positive_integer(text: str) -> int:
    """An argparse type, which also takes 1e6 and 1_000_000."""
    value = positive_number(text)
    if not value.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(value)


def meaning(text: str) -> tuple[str, str]:
    """An argparse type for HEADING=MEANING. The heading is the file's, so it may hold a "=" too."""
    heading, equals, meant = text.rpartition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} needs a heading, then =, and what it means")
    return heading.strip(), meant.strip()


def meanings(pairs: Sequence[tuple[str, str]] | None) -> dict[str, str] | None:
    """The `columns` of a reader, from a repeated option of the type `meaning`."""
    found = dict(pairs or ())
    for heading, meant in pairs or ():
        if found[heading] != meant:
            raise InputError(f"{heading!r} cannot mean both {meant} and {found[heading]}.")
    return found or None


def add_feeder(parser: argparse.ArgumentParser) -> None:
    """Add FEEDER, and the options of `load_feeder`."""
    parser.add_argument(
        "feeder",
        metavar="FEEDER",
        help="a built-in name such as case141_der, case69_solar or suburb, or a file: MATPOWER "
        "(.m, .mat), pandapower (.json), OpenDSS (.dss), a table of lines (.csv, .xlsx) or a saved "
        "feeder",
    )
    add = parser.add_argument_group("reading the feeder").add_argument
    add(
        "--free-voltage",
        action="store_true",
        help="let each substation's voltage move within its limits, as under a tap changer",
    )
    add("--no-costs", action="store_true", help="ignore the file's costs: all offers cost 1")
    add(
        "--ignore",
        metavar="NAME",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        help="leave out on purpose something that is not modelled; a refusal gives its name",
    )
    add("--bus-table", metavar="FILE", type=Path, help="the buses that go with a table of lines")
    add("--base-kv", metavar="KV", type=positive_number, help="the voltage level of such tables")
    add("--base-mva", metavar="MVA", type=positive_number, help="their base power, if they use pu")
    add("--substation", metavar="BUS", help="the bus that feeds them")
    add(
        "--feeder-column",
        metavar="HEADING=MEANING",
        type=meaning,
        action="append",
        help="what one of their columns means, as in 'R=r [ohm]'",
    )


def add_scenarios(
    parser: argparse.ArgumentParser, group: Any = None, *, row: str = "scenario"
) -> None:
    """Add the options of `read_scenarios`. --scenarios goes in `group`, if that is given."""
    (group or parser).add_argument(
        "--scenarios",
        metavar="FILE",
        type=Path,
        nargs="+",
        action="extend",
        help=f"a table (CSV, Excel or Parquet) with a row per {row} and columns such as "
        "p_demand:5 and flow_limit:4-5; several files are joined on their time stamps",
    )
    add = parser.add_argument_group(f"reading the {row}s").add_argument
    add(
        "--column",
        metavar="HEADING=FIELD",
        action="append",
        help="what a column means, as in 'Price [EUR/MWh]=gen_cost:1'; may be repeated",
    )
    add(
        "--only-named-columns",
        action="store_true",
        help="leave out the numeric columns that no --column names",
    )
    add(
        "--where",
        metavar="HEADING=VALUE",
        action="append",
        help="keep only the rows that hold this value, such as one zone of a market",
    )
    add("--sheet", metavar="NAME", help="read only this sheet of a workbook")
    add(
        "--hours",
        metavar="H",
        type=positive_number,
        help="how long each row lasts, in place of what time stamps say",
    )
    add("--timezone", metavar="ZONE", help="of time stamps that state none, as in Europe/Berlin")
    for flag, month in [("--day-first", "February"), ("--month-first", "January")]:
        add(
            flag,
            dest="day_first",
            action="store_const",
            const=flag == "--day-first",
            help=f"01/02/2026 is in {month}",
        )
    add(
        "--decimal",
        metavar="MARK",
        choices=[".", ","],
        help="the decimal mark, . or , if the file's numbers could be read both ways",
    )
    add(
        "--align",
        action="store_true",
        help="keep the time that all files cover, and hold longer periods over shorter ones",
    )


def add_model(
    parser: argparse.ArgumentParser,
    help: str = "the linear model, which has no losses (default), or the exact AC one",
    *,
    default: str | None = "linear",
) -> None:
    parser.add_argument("--model", choices=["linear", "ac"], default=default, help=help)


def add_backend(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend",
        choices=["auto", "cpu", "cuda", "xla"],
        default="auto",
        help="the kernel for CPUs (cpu) or NVIDIA GPUs (cuda), pure JAX (xla), or whichever suits "
        "the machine (default)",
    )


def add_shed_load(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--shed-load",
        metavar="PRICE",
        type=positive_number,
        help="let demand go unserved at this price per MWh",
    )


def add_all(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="show every row of long tables")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, not tables")


def load_feeder(args: argparse.Namespace, *, storage: bool = True, balanced: bool = True) -> Any:
    """FEEDER, read as the options of `add_feeder` say. `storage` is that of `ldfjax.load`."""
    feeder = ldfjax.load(
        args.feeder,
        free_voltage=args.free_voltage,
        costs=not args.no_costs,
        storage=storage,
        buses=args.bus_table,
        base_kv=args.base_kv,
        base_mva=args.base_mva,
        ignore=args.ignore,
        substation=args.substation,
        columns=meanings(args.feeder_column),
    )
    if balanced:
        refuse_three_phases("This command", feeder)
    return feeder


def read_scenarios(args: argparse.Namespace, feeder: Feeder) -> Scenarios:
    """A feeder under the options of `add_scenarios`. With no file, it keeps its own scenarios."""
    batch = feeder.batch_shape
    if args.scenarios and batch:
        raise InputError("The feeder holds scenarios already, so --scenarios cannot add any.")
    if args.scenarios:
        how = {name: getattr(args, name) for name in (*_ABOUT_A_TABLE, "day_first", "hours")}
        return ldfjax.read_scenarios(args.scenarios, feeder, columns=how.pop("column"), **how)
    if flags := [name.replace("_", "-") for name in _ABOUT_A_TABLE if getattr(args, name)]:
        raise InputError(f"--{flags[0]} says how to read a table, so it needs --scenarios FILE.")
    if len(batch) > 1:
        feeder = feeder.select(np.unravel_index(np.arange(math.prod(batch)), batch))
    scenarios = Scenarios.of(feeder)
    if args.hours:
        return scenarios._replace(durations=Durations(np.full(len(scenarios.labels), args.hours)))
    return scenarios


def load_scenarios(args: argparse.Namespace) -> Scenarios:
    """FEEDER under --scenarios and --shed-load. With no file, `.feeder` may have no batch axis."""
    scenarios = read_scenarios(args, load_feeder(args))
    return scenarios._replace(feeder=with_shedding(args, scenarios.feeder))


def scenario_files(args: argparse.Namespace) -> str:
    return listing(args.scenarios or ())


def sample(args: argparse.Namespace, feeder: Feeder, count: int, *, seed: int) -> Feeder:
    """Draw scenarios by the recipe that suits FEEDER."""
    return ldfjax.sample_scenarios(feeder, count, seed=seed, recipe=recipe_for(args.feeder))


def with_shedding(args: argparse.Namespace, feeder: Any) -> Any:
    """Apply --shed-load, if it was given."""
    price = getattr(args, "shed_load", None)
    if price is not None and isinstance(feeder, ThreePhaseFeeder):
        raise InputError(
            "A ThreePhaseFeeder cannot shed load. --soft-limits lets its limits be broken at a "
            "price, and --add-generator can stand for demand that yields."
        )
    return feeder if price is None else feeder.with_load_shedding(price)


def size_of(feeder: AnyFeeder) -> str:
    """How many buses, generators and the like there are, not counting offers to shed load."""
    if isinstance(feeder, ThreePhaseFeeder):
        counts = {"bus": feeder.bus_ids, "node": feeder.node_ids, "load": feeder.load_ids}
        counts |= {"generator": feeder.gen_ids[1:]}
        return listing(console.counted(len(ids), noun) for noun, ids in counts.items() if ids)
    generators = set(np.array(feeder.gen_ids, object)[~feeder.is_shedding])
    sizes = {"bus": feeder.bus_ids, "line": feeder.branch_ids, "generator": generators}
    return listing(console.counted(len(labels), noun) for noun, labels in sizes.items())


def introduce(args: argparse.Namespace, feeder: AnyFeeder) -> None:
    console.say(f"{args.feeder}: {size_of(feeder)}", style="bold")


def chosen_bus(args: argparse.Namespace, feeder: AnyFeeder) -> int | None:
    """The position of --bus. Of three phases, a node stands for its bus."""
    if args.bus is None:
        return None
    if isinstance(feeder, Feeder):
        return locate(feeder.layout, "p_demand", args.bus)
    if (bus := args.bus.lower().partition(".")[0]) not in feeder.bus_ids:
        raise InputError(f"The feeder has no bus {bus!r}. It has {listing(feeder.bus_ids)}.")
    return feeder.bus_ids.index(bus)


def most_rows(args: argparse.Namespace) -> int | None:
    return None if args.all else console.MOST_ROWS
