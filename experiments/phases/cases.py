"""Seeded cases of the three-phase OPF: more solar than a feeder can take, on any feeder.

Limits lie outside the power flows with no solar, so that nearly every scenario is feasible.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import ldfjax
from ldfjax import ThreePhaseFeeder
from ldfjax.network.three_phase.wiring import GROUND

# The substation's price, and the generators' dearest offer, in units of _PRICE
MARKETS = {"ordinary": (1.0, 0.5), "free": (1.0, 0.0), "negative": (-1.0, -2.0)}
_PRICE = 50.0
_FLOOR, _CEILING, _MARGIN = 0.93, 1.05, 0.005  # pu
_SAMPLES = 32  # power flows, which show what the limits must allow
_LARGEST = 10.0  # an inverter, over the demand of its bus


class Setup(NamedTuple):
    script: str
    inverters: int
    solar: float = 2.5  # all the inverters' ratings, over the demand
    demand: float = 1.0  # over the script's own
    v_slack: float | None = None
    taps: dict[str, float] | None = None  # other regulators are at 1. None lets them all settle.


PUBLIC = {
    "13": Setup("13Bus/IEEE13Nodeckt.dss", 10, taps={f"reg{k}": 1.0375 for k in (1, 2, 3)}),
    "37": Setup("37Bus/ieee37.dss", 20, demand=0.5, v_slack=1.02, taps={}),
    "123": Setup("123Bus/IEEE123Master.dss", 30, taps={"reg1a": 1.0375}),
    "european": Setup("LVTestCase/Master.dss", 40, demand=2.5, v_slack=1.03, taps={}),
    "8500": Setup("8500-Node/Master-unbal.dss", 200, solar=0.6),
}


def public_case(folder: Path | str, name: str, seed: int = 0) -> ThreePhaseFeeder:
    """One of `PUBLIC`, from a folder that is laid out as OpenDSS publishes the test feeders."""
    setup = PUBLIC[name]
    feeder = _at_level(ldfjax.load(Path(folder, setup.script)), setup.demand)
    if setup.v_slack:
        feeder = feeder.replace(v_slack=setup.v_slack)
    if setup.taps is None:
        state = ldfjax.power_flow(_at_level(feeder, 0.5))
        feeder = feeder.replace(tap=state.tap, capacitor_state=state.capacitor_state)
    else:
        regulated = [feeder.wiring.element_ids[row] for row in feeder.wiring.regulators.element]
        feeder = feeder.edit(tap=dict.fromkeys(regulated, 1.0)).edit(tap=setup.taps)
    return solar_case(feeder, setup.inverters, setup.solar, seed)


def solar_case(
    feeder: ThreePhaseFeeder, inverters: int = 8, solar: float = 2.5, seed: int = 0
) -> ThreePhaseFeeder:
    """The feeder with its controls held, with new limits, and with inverters beside some loads."""
    random = np.random.default_rng([seed, 0])
    feeder = _with_limits(feeder.with_fixed_controls(), random)
    wiring, legs = feeder.wiring, feeder.wiring.load_legs
    bus = wiring.nodes.bus[np.maximum(legs.start, legs.end)]
    demand = abs(np.asarray(feeder.p_demand))[legs.owner] / np.bincount(legs.owner)[legs.owner]
    chosen = random.choice(len(legs), inverters, replace=inverters > len(legs))
    size = np.minimum(
        solar * demand.sum() / inverters, _LARGEST * np.bincount(bus, demand)[bus[chosen]]
    ) * random.uniform(0.5, 1.5, inverters)
    reach = random.choice([np.inf, 0.44, 0.0], inverters, p=[0.6, 0.2, 0.2])
    return feeder.add_generator(
        [_place(feeder, legs[at], random) for at in chosen],
        cost=0.0,
        p_max=size,
        q_min=-reach * size,
        q_max=reach * size,
        s_max=np.where(reach > 0, size, np.inf),
        label=[f"inverter{k}" for k in range(inverters)],
    )


def scenarios(
    case: ThreePhaseFeeder, count: int, seed: int = 0, market: str = "ordinary"
) -> ThreePhaseFeeder:
    """A batch with its own demand, sunshine and offers. A larger one begins with a smaller one."""
    loads, plants = len(case.load_ids), len(case.gen_ids) - 1
    draws = np.random.default_rng([seed, 1]).random((count, 3 + loads + 2 * plants))
    level, sun, price, own, clouds, offers = np.split(
        draws, np.cumsum([1, 1, 1, loads, plants]), axis=1
    )
    available = np.asarray(case.p_max)[1:] * (0.15 + 0.85 * sun) * (0.85 + 0.2 * clouds)
    substation, dearest = MARKETS[market]
    return _at_level(case, _demand(level, own)).replace(
        p_max=np.c_[np.full(count, case.p_max[0]), available],
        gen_cost=_PRICE * (0.6 + 0.8 * price) * np.c_[np.full(count, substation), dearest * offers],
    )


def _demand(level: Any, own: Any) -> Any:
    return (0.25 + 0.65 * level) * (0.7 + 0.6 * own)


def _at_level(feeder: ThreePhaseFeeder, level: Any) -> ThreePhaseFeeder:
    p, q = np.asarray(feeder.p_demand), np.asarray(feeder.q_demand)
    return feeder.replace(p_demand=level * p, q_demand=level * q)


def _with_limits(feeder: ThreePhaseFeeder, random: np.random.Generator) -> ThreePhaseFeeder:
    level = (np.arange(_SAMPLES) % 2)[:, None]
    samples = _at_level(feeder, _demand(level, random.random((_SAMPLES, len(feeder.load_ids)))))
    voltage, carried = jax.device_get(_unlit(samples.replace(flow_limit=1.0)))
    phases = feeder.wiring.elements.phases[feeder.wiring.rows_of("branch")]
    peak = np.nanmax(carried, axis=0) / phases
    least = random.choice([0.35, 0.03], len(peak), p=[0.85, 0.15]) * peak.max()
    # Equal ratings in series would leave the prices between them not unique, hence the jitter.
    rating = phases * np.maximum(1.2 * peak, least) * random.uniform(1, 1.2, len(peak))
    lowest = np.where(feeder.is_neutral, 1.0, np.nanmin(voltage, axis=0))
    return feeder.replace(
        v_min=np.minimum(_FLOOR, lowest - _MARGIN),
        v_max=np.maximum(_CEILING, np.nanmax(voltage, axis=0) + _MARGIN),
        flow_limit=rating,
    )


@jax.jit
def _unlit(feeder: ThreePhaseFeeder) -> tuple[Any, Any]:
    state = ldfjax.power_flow(feeder, p_gen=np.zeros(len(feeder.gen_ids)))
    return state.service_voltage, state.loading


def _place(feeder: ThreePhaseFeeder, leg: Any, random: np.random.Generator) -> str:
    """Mostly across a load's own leg, and else between two phases of its bus, or on all three."""
    nodes, own = feeder.wiring.nodes, [node for node in (leg.start, leg.end) if node != GROUND]
    bus = nodes.bus[own[0]]
    phases, draw = np.flatnonzero((nodes.bus == bus) & ~nodes.is_neutral), random.random()
    if len(phases) == 3 and draw < 0.2:
        own = []
    elif len(phases) > 1 and draw > 0.8:
        own = random.choice(phases, 2, replace=False).tolist()
    return ".".join([feeder.bus_ids[bus], *(str(nodes.number[node]) for node in own)])
