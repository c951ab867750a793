"""The campaign's three-phase part: every trap on each of many seeded OpenDSS scripts.

The scripts have floating deltas, neutrals, centre taps and loops. OpenDSS replays every answer,
and IPOPT, started there, must stay there and find the same prices.
"""

import tempfile
import warnings
from functools import lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

import ldfjax
from experiments.phases import verdicts as judging
from experiments.phases.cases import scenarios, solar_case
from experiments.phases.random_scripts import random_script
from experiments.phases.replay import each_scenario
from experiments.reliability.conditions import Errors
from experiments.reliability.instances import SMOOTHINGS, Part
from experiments.reliability.phase_traps import TRAPS
from experiments.reliability.verdicts import Verdicts
from ldfjax import ThreePhaseFeeder

_SHARED = "r", "x"  # the judge has the script's
_NAMES = dict.fromkeys([*judging.OPTIMA, "replayed"], "ok")
_NAMES |= {"peer failed": "ok, peer undecided", judging.HELD: "ok, when held"}


class Group(NamedTuple):
    feeder: ThreePhaseFeeder
    judge: judging.Judge
    smoothing: float
    storage: None = None


def draw(seed: int, part: Part, group: int) -> Group:
    """A script costs seconds to compile, so the groups of a plan keep it through all the traps."""
    plan, number = part.plan_of(group), group // (len(part.plans) * len(part.traps))
    own = np.random.default_rng([seed, plan.buses, number])
    case, judge = _case(int(own.integers(2**32)), plan.buses, plan.generators)
    smoothing = float(own.choice(SMOOTHINGS) * (own.random() < part.smoothed))

    rng = np.random.default_rng([seed, group])
    batch = scenarios(case, part.size, int(rng.integers(2**32)))
    each = [vars(scenario) for scenario in each_scenario(batch)]
    numbers = {k: np.array([x[k] for x in each]) for k in batch.numbers() if k not in _SHARED}
    TRAPS[part.trap_of(group)](fields := SimpleNamespace(**numbers), case, rng)
    return Group(batch.replace(**vars(fields)), judge, smoothing)


@lru_cache(maxsize=1)
def _case(seed: int, buses: int, inverters: int) -> tuple[ThreePhaseFeeder, judging.Judge]:
    jax.clear_caches()  # no program for the last script is of use again
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings():
        warnings.simplefilter("ignore", ldfjax.InputWarning)
        (script := Path(directory, "random.dss")).write_text(random_script(seed, buses))
        case = solar_case(ldfjax.load(script), inverters, seed=seed)
        return case, judging.Judge(script, case)


def trial(group: Group, backend: Any, differentiate: bool) -> dict[str, Verdicts]:
    """As for a balanced group. A smoothed answer need only pass its replay."""
    exact = ldfjax.solve(group.feeder, backend=backend)
    found = {"exact": _judged(group, exact, "near")}
    if group.smoothing:
        smoothed = ldfjax.solve(group.feeder, backend=backend, smoothing=group.smoothing)
        start = jax.tree.map(lambda field: np.roll(field, 1, axis=0), exact)
        started = ldfjax.solve(group.feeder, backend=backend, start=start)
        found |= {
            "smoothed": _judged(group, smoothed, None, group.smoothing),
            "started": _judged(group, started, "near"),
        }
    return found


def _judged(
    group: Group, solution: Any, compare: judging.Comparison, smoothing: float = 0.0
) -> Verdicts:
    pairs = zip(each_scenario(group.feeder), judging.each_answer(solution), strict=True)
    found = [group.judge.verdict(*pair, compare, smoothing) for pair in pairs]
    names = np.array([_NAMES.get(verdict.name, verdict.name) for verdict in found], object)
    primal, gap = np.array([(max(x.misses[:2]), np.nan_to_num(x.cost)) for x in found]).T
    return Verdicts(names, Errors(primal, gap), np.asarray(solution.iterations))
