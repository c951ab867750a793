"""A dispatch replayed in OpenDSS: its voltages, its cost and the limits that it breaks."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from experiments.phases.network import Network
from experiments.phases.opendss import OpenDSS, phasors
from ldfjax import ThreePhaseFeeder
from ldfjax.network.three_phase.fields import core_shape
from ldfjax.network.three_phase.wiring import GROUND

_COPIED = "phases", "bus1", "conn", "kv", "model", "vminpu", "vmaxpu"
_SAME, _NOISE = 1e-6, 1e-7  # pu


class Misses(NamedTuple):
    """All are NaN if OpenDSS finds no power flow."""

    voltage: float  # how far ours is from OpenDSS's, in pu
    limits: float  # the worst that is broken: in pu, or as a share of a rating or of the power
    cost: float  # as a share of the power times the dearest offer


def each_scenario(batch: ThreePhaseFeeder) -> list[SimpleNamespace]:
    """The numbers of each scenario, in NumPy."""
    shape = batch.batch_shape or (1,)
    numbers = {
        name: np.broadcast_to(np.asarray(value, float), shape + core_shape(batch.wiring, name))
        for name, value in batch.numbers().items()
    }
    return [SimpleNamespace(**{k: x[at] for k, x in numbers.items()}) for at in range(*shape)]


def power_of(scenario: Any, answer: Any) -> float:
    """The demand or, if more, the output, and at least 1 kW."""
    demand = np.hypot(scenario.p_demand, scenario.q_demand).sum()
    return float(max(demand, abs(answer.p_gen).sum(), 1e-3))


def dearest_offer(scenario: Any) -> float:
    return float(abs(np.r_[scenario.gen_cost, scenario.reactive_cost]).max() or 1.0)


class Replay(OpenDSS):
    """A script in which each generator of a feeder that was made from it can be dispatched."""

    def __init__(self, script: Path, feeder: ThreePhaseFeeder) -> None:
        super().__init__(script, feeder, tolerance=1e-9)
        self.run("set genmult=1")
        self.plants: dict[str, int] = {}
        own = {name.lower() for name in self.circuit.AllElementNames}
        for owner, label in enumerate(feeder.gen_ids[1:], 1):
            names = own & {label, f"generator.{label}", f"pvsystem.{label}"}
            for place in [self._taken_over(*names)] if names else self._legs_of(owner):
                self.plants[name := f"generator.dispatched{len(self.plants)}"] = owner
                self.run(f"new {name} {place} kw=0 kvar=0")
        self._base = float(abs(np.asarray(feeder.p_demand)).sum(axis=-1).max() / 3 or 1.0)
        self._networks: dict[bytes, Network] = {}

    def solve(self) -> float:
        """On a floating island rounding errors can keep its steps from ever being that small."""
        seconds = super().solve()
        if not self.is_solved:
            asked, self.circuit.Solution.Tolerance = self.circuit.Solution.Tolerance, _NOISE
            seconds += super().solve()
            self.circuit.Solution.Tolerance = asked
        return seconds

    def network(self, scenario: Any) -> Network:
        """At the scenario's taps and capacitors."""
        key = np.r_[scenario.tap, scenario.capacitor_state].tobytes()
        if key not in self._networks:
            self.set_controls(scenario.tap, scenario.capacitor_state)
            self.solve()  # which brings the admittances up to date
            self._networks[key] = Network(self.circuit, self.feeder, self.plants, self._base)
        return self._networks[key]

    def misses(self, scenario: Any, answer: Any) -> Misses:
        """Where a load's curve jumps there can be two power flows, so OpenDSS may start at ours."""
        network, legs = self.network(scenario), np.bincount([0, *self.plants.values()])
        self.run(f"vsource.source.pu={scenario.v_slack:.17g}")
        for name, owner in self.plants.items():
            kw, kvar = (1e3 * x[owner] / legs[owner] for x in (answer.p_gen, answer.q_gen))
            self.run(f"edit {name} kw={kw:.17g} kvar={kvar:.17g}")
        state = SimpleNamespace(**vars(scenario), voltage=answer.voltage, angle=answer.angle)
        error = self.replay(scenario, state)
        if not error <= _SAME and any(leg.curve.jumps for leg in network.legs):
            error = self.replay(scenario, state, from_ours=True)
        if np.isnan(error):
            return Misses(np.nan, np.nan, np.nan)

        voltage = network.refined(self.voltages(), scenario.v_slack)
        error, power = float(abs(phasors(answer) - voltage).max()), power_of(scenario, answer)
        self.circuit.SetActiveElement("vsource.source")
        amps = self.circuit.ActiveCktElement.Currents.view(complex)[: len(network.emf)]
        emf = scenario.v_slack * network.emf * network.source_kv
        supplied = -emf @ amps.conj() / 1e3
        output = np.r_[supplied, (answer.p_gen + 1j * answer.q_gen)[1:]]
        of_plants, offers = _of_generators(scenario, output)
        of_network, penalties = _of_network(scenario, network, voltage, power)
        cost = offers + penalties + scenario.fixed_cost
        # A penalty magnifies OpenDSS's own error by its price.
        size = dearest_offer(scenario) * power + _penalised(scenario, penalties, power)
        off = max(abs(cost - answer.cost) / size, abs(supplied - _supply(answer)) / power)
        return Misses(error, max(of_plants / power, of_network), off)

    def _taken_over(self, name: str) -> str:
        """The properties of a generator in the place of one of the script's plants."""
        self.circuit.SetActiveElement(name)
        read = self.circuit.ActiveCktElement.Properties
        place = " ".join(f"{key}={read(key).Val}" for key in _COPIED)
        self.run(f"disable {name}")
        return place

    def _legs_of(self, owner: int) -> list[str]:
        wiring, places = self.feeder.wiring, []
        for leg in wiring.gen_legs[wiring.gen_legs.owner == owner]:
            end = 0 if leg.end == GROUND else wiring.nodes.number[leg.end]
            kv = wiring.node_kv[leg.start] * (np.sqrt(3) if end in (1, 2, 3) else 1)
            place = f"bus1={wiring.node_ids[leg.start]}.{end} kv={kv}"
            places.append(f"phases=1 {place} vminpu=0.01 vmaxpu=100")
        return places


def _supply(answer: Any) -> complex:
    return complex(answer.p_gen[0], answer.q_gen[0])


def _penalised(scenario: Any, penalties: float, power: float) -> float:
    prices = np.r_[scenario.voltage_penalty, power * scenario.flow_penalty]
    return float(prices[np.isfinite(prices)].max(initial=0.0) * (penalties > 0))


def _of_generators(n: Any, output: Any) -> tuple[float, float]:
    """The most MW, MVAr or MVA by which they break a limit, and their cost."""
    p, free = output.real, output.imag - n.q_per_p * output.real
    excess = n.p_min - p, p - n.p_max, n.q_min - free, free - n.q_max, abs(output) - n.s_max
    cost = p @ (n.gen_cost + n.gen_cost_quadratic * p)
    return np.max(excess), cost + free @ (n.reactive_cost + n.reactive_cost_quadratic * free)


@np.errstate(invalid="ignore", divide="ignore")
def _of_network(n: Any, network: Network, voltage: Any, power: float) -> tuple[float, float]:
    """The most that a hard limit is broken by, and the penalties for the soft ones."""
    phases, branch = ~network.is_neutral, network.branch
    service = abs(network.service @ voltage)[phases]
    carried = network.base * abs(network.carried_by_voltage @ voltage)
    rating, price = (n.flow_limit / network.phases)[branch], n.flow_penalty[branch] * network.weight
    worst, penalties = 0.0, 0.0
    for sign, value, limit, unit, penalty in [
        (-1, service, n.v_min[phases], 1.0, n.voltage_penalty[phases]),
        (1, service, n.v_max[phases], 1.0, n.voltage_penalty[phases]),
        (1, carried, rating, np.maximum(rating, power / 30), price),
    ]:
        is_broken, is_soft = sign * (value - limit) > 0, np.isfinite(penalty) & (limit > 0)
        worst = np.max(abs(value - limit) / unit, where=is_broken & ~is_soft, initial=worst)
        fines = penalty * abs(value**2 - limit**2) / (2 * limit)
        penalties += np.sum(fines, where=is_broken & is_soft)
    return worst, penalties
