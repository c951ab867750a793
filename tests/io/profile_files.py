"""What the tests of published profiles share."""

import contextlib
import warnings

from ldfjax import InputWarning, load, read_scenarios
from tests.io.feeder_files import DATA, write

PROFILES = DATA / "profiles"
EXPORTS = PROFILES / "exports"  # in the publishers' shapes, with numbers of our own
VILLAGE = load(PROFILES / "village.json")


def read(folder, *contents, **options):
    """Read texts as the files a.csv, b.csv and so on."""
    paths = [
        write(folder, text, f"{name}.csv") for name, text in zip("abc", contents, strict=False)
    ]
    return read_scenarios(paths, VILLAGE, **options)


def prices(scenarios):
    return scenarios.feeder.gen_cost[:, 0].tolist()


def kilowatts(scenarios, bus=5):
    return (scenarios.feeder.p_demand[:, bus - 1] * 1000).tolist()


def priced(header, *stamps):
    """A table whose rows have the prices 31, 32 and so on."""
    return f"{header},gen_cost:1\n" + "".join(f"{s},{31 + i}\n" for i, s in enumerate(stamps))


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        yield
