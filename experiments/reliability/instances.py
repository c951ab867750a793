"""The campaign's instances, in numbered groups: each is one tree, one trap and one batch."""

import inspect
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.random import Generator

import ldfjax
from experiments.oracle.inputs import Horizon, all_horizons, all_scenarios
from experiments.reliability import (
    ac_traps,
    features,
    horizon_traps,
    lateral_traps,
    phase_traps,
    traps,
)
from experiments.reliability.grids import Plan, fitted, ordinary_feeders
from experiments.reliability.horizon_traps import Horizons, over_time
from ldfjax import Feeder, Storage
from ldfjax.layer import Model

SMOOTHINGS = (1.0, 1e-2, 1e-5)
THREE_PHASES = "three-phases"  # the part that `three_phases.py` draws and judges
_TRAPS = traps.TRAPS | lateral_traps.TRAPS | ac_traps.TRAPS
# These come a third as often. About half of their instances have no optimum, and so need a peer.
_RARE = ("edge of feasibility", "unbounded", "zero ratings", "floors out of reach")
_UNDER_HORIZONS = (
    *("equal costs", "penalty costs", "reverse flow", "zero impedance", "tight voltage"),
    *("infinite bounds", "odd laterals"),
)
_VARYING = ("p_demand", "q_demand", "gen_cost")


class Part(NamedTuple):
    name: str
    model: Model
    instances: int
    size: int  # of a group
    rate: float  # the share of the feasible instances that must solve
    traps: tuple[str, ...]
    plans: tuple[Plan, ...]
    smoothed: float = 0.15  # the share of the groups that are solved with smoothing too

    def plan_of(self, group: int) -> Plan:
        return self.plans[group % len(self.plans)]

    def trap_of(self, group: int) -> str:
        """Every plan goes through all the traps, each starting at another."""
        cycle = [*self.traps, *2 * [name for name in self.traps if name not in _RARE]]
        turn, plan = divmod(group, len(self.plans))
        return cycle[(turn + plan * len(self.traps) // len(self.plans)) % len(cycle)]


_LINEAR_PLANS = (
    Plan(14, 5, substations=2, inverters=2, differentiated=True),
    Plan(2, 1, inverters=1),
    Plan(5, 4, inverters=2, differentiated=True),
    Plan(12, 8, taps=False),
    Plan(25, 2, inverters=1, unrated=8),
    Plan(30, 7, inverters=3, shared=True),
    Plan(40, 15, substations=3, inverters=5),
    Plan(60, 4, inverters=2, differentiated=True),
    Plan(120, 24, inverters=4),
    Plan(150, 12, inverters=2, shapes=("chain", "laterals")),  # deep enough to weight its bounds
    Plan(12, 3, inverters=1, shedding=8),
    Plan(10, 3, inverters=1, soft=True, shedding=2),
)
_AC_PLANS = (
    Plan(9, 4, substations=2, inverters=2),
    Plan(3, 2, inverters=1),
    Plan(16, 3, inverters=1, unrated=5, shared=True),
    Plan(25, 6, inverters=3),
    Plan(40, 15, substations=3, inverters=5, unrated=10),
    Plan(100, 10, inverters=3, unrated=50),
    Plan(12, 3, inverters=1, in_current=True, shedding=8),
    Plan(10, 3, inverters=1, in_current=True, soft=True),
)
_HORIZON_PLANS = (
    Plan(9, 4, substations=2, inverters=2, periods=24),
    Plan(4, 1, inverters=1, periods=48),
    Plan(25, 4, inverters=2, unrated=8, periods=12),
    Plan(50, 10, inverters=2, unrated=20, periods=6),
    Plan(6, 2, inverters=1, in_current=True, soft=True, shedding=2, periods=8),
)
_PHASE_PLANS = Plan(10, 4), Plan(30, 8)  # a script's buses, and the inverters that it gains
_BOUNDED = tuple(name for name in _TRAPS if name != "unbounded")  # no peer proves a ray in AC
_OVER_TIME = tuple(horizon_traps.TRAPS)
PARTS = {
    part.name: part
    for part in (
        Part("linear", "linear", 1_000_000, 250, 0.9999, tuple(_TRAPS), _LINEAR_PLANS),
        Part("ac", "ac", 100_000, 50, 0.999, _BOUNDED, _AC_PLANS),
        Part("linear-horizons", "linear", 5_000, 10, 0.999, _OVER_TIME, _HORIZON_PLANS),
        Part("ac-horizons", "ac", 10_000, 10, 0.999, _OVER_TIME, _HORIZON_PLANS),
        Part(THREE_PHASES, "ac", 22_400, 20, 0.995, tuple(phase_traps.TRAPS), _PHASE_PLANS),
    )
}


class Group(NamedTuple):
    """The arguments of `solve` or, if there is storage, of `schedule`."""

    model: Model
    feeder: Feeder
    storage: Storage | None = None
    hours: Any = None
    smoothing: float = 0.0  # for a second solve, if any

    def solve(self, **options: Any) -> Any:
        """The answers, in NumPy."""
        options["model"] = self.model
        if self.storage is None:
            return jax.device_get(ldfjax.solve(self.feeder, **options))
        plan = ldfjax.schedule(self.feeder, self.storage, hours=self.hours, **options)
        return jax.device_get(plan)

    def problems(self) -> Horizon:
        if self.storage is None:
            return all_scenarios(self.feeder)
        return all_horizons(self.feeder, self.storage, self.hours)


def draw(seed: int, part: Part, group: int) -> Group:
    """One group, which depends on no other."""
    rng = np.random.default_rng([seed, zlib.crc32(part.name.encode()), group])
    plan, trap = part.plan_of(group), part.trap_of(group)
    smoothing = float(rng.choice(SMOOTHINGS) * (rng.random() < part.smoothed))
    feeder = ordinary_feeders(rng, plan, part.size)
    if not plan.periods:
        drawn = Horizons(_sprung(trap, feeder, rng, part.model), None, None)
    else:
        if rng.random() < 0.3:
            feeder = _sprung(rng.choice(_UNDER_HORIZONS), feeder, rng, part.model)
        buses = rng.choice(feeder.bus_ids, 2)[[0, 0, 1]]
        drawn = jax.device_get(over_time(feeder, buses, plan.periods, trap, rng))

    if plan.shared or rng.random() < 0.25:
        drawn = _made_alike(drawn, rng, strangers=0.0 if plan.shared else rng.choice([0.0, 0.2]))
    feeder = fitted(drawn.feeder, plan)
    if part.model == "ac":  # losses fall as the voltage rises, so it needs a ceiling
        free = np.isin(feeder.bus_ids, feeder.free_voltage)
        feeder = traps.some(feeder, free & (feeder.v_max > 2), v_max=np.maximum(feeder.v_min, 1.2))
    if plan.soft or plan.shedding:
        feeder = features.overloaded(feeder, rng)
    feeder = features.with_soft_limits(feeder, rng) if plan.soft else feeder
    feeder = features.with_shedding(feeder, rng, plan.shedding) if plan.shedding else feeder
    if plan.shared:
        fields = {k: value[0] for k, value in feeder.numbers().items() if k not in _VARYING}
        feeder = feeder.replace(**fields)
    return Group(part.model, feeder, drawn.storage, drawn.hours, smoothing)


def _sprung(name: str, feeder: Feeder, rng: Generator, model: Model) -> Feeder:
    """A trap that is set around an optimum needs to know the model."""
    trap = _TRAPS[name]
    options = {"model": model} if "model" in inspect.signature(trap).parameters else {}
    return trap(feeder, rng, **options)


def _made_alike(drawn: Horizons, rng: Generator, strangers: float) -> Horizons:
    """Copies of the first instance whose demand and prices differ by 0.01% to 10%, as in a study.

    A share of the instances stay as they were.
    """
    size = len(drawn.feeder.r)
    alike = drawn.select(np.where(rng.random(size) < strangers, np.arange(size), 0))
    spread, old = 10 ** rng.uniform(-4, -1), alike.feeder.numbers()
    new = {k: old[k] * rng.uniform(1 - spread, 1 + spread, old[k].shape) for k in _VARYING}
    return alike._replace(feeder=traps.changed(alike.feeder, **new))
