"""The scripts that these tests share. Each load starts a process, so each is loaded once."""

from functools import cache
from pathlib import Path

import ldfjax
from ldfjax.io.opendss import script_path

INPUTS = Path(__file__).parents[1] / "data" / "inputs"
PLAIN, MIXED, SUBURB = INPUTS / "plain.dss", INPUTS / "mixed.dss", script_path("suburb")


@cache
def loaded(path):
    return ldfjax.load(path)


def written(folder, *lines, base=PLAIN):
    """A script of ours with more lines at its end."""
    path = folder / "master.dss"
    path.write_text((base.read_text() if base else "") + "\n".join(lines) + "\n")
    return path
