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


def tangle(script=INPUTS / "tangle.dss"):
    """With more cheap power than its ceiling and two of its ratings allow."""
    feeder = loaded(script).add_generator(
        ["far.2", "far.1.3", "works", "house.1.4"],
        cost=[5.0, 12.0, 20.0, 8.0],
        p_max=[2.0, 0.5, 0.5, 0.1],
        s_max=[2.0, 0.8, 0.3, 0.12],
        q_min=[-0.2, -0.5, -0.3, 0.0],
        q_max=[0.2, 0.5, 0.3, 0.0],
        q_per_p=[0.0, 0.0, 0.1, -0.2],
        cost_quadratic=[1.0, 2.0, 3.0, 0.0],
    )
    ratings = {"up": 2.6, "service": 0.05}
    return feeder.edit(gen_cost={"source": 50.0}, v_min=0.9, v_max=1.045, flow_limit=ratings)
