"""Seeded OpenDSS scripts, with every kind of element that ldfjax models."""

from math import sqrt
from typing import Any, NamedTuple

import numpy as np


class Bus(NamedTuple):
    name: str
    kv: float  # between phases
    phases: tuple[int, ...]
    neutral: str  # ".4" where a fourth wire runs, "delta" where there is no ground, or empty
    kw: float  # a typical load on one phase


def random_script(seed: int, buses: int = 30) -> str:
    return "\n".join(_Writer(seed).write(buses)) + "\n"


class _Writer:
    def __init__(self, seed: int) -> None:
        self.random, self.lines = np.random.default_rng(seed), list[str]()

    def write(self, count: int) -> list[str]:
        source = f"pu={self.between(1, 1.04)} angle={self.pick(0, 30, -17)}"
        self.lines += [
            "Clear",
            f"New Circuit.random bus1=grid basekv=69 {source} mvasc3=900 mvasc1=700",
        ]
        self.add(
            "Transformer.sub", "buses=[grid b0] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000]"
        )
        buses = [Bus("b0", 12.47, (1, 2, 3), "", 60.0)]
        growths = [self.line] * 6 + [self.regulator, self.transformer, self.service, self.reactor]
        while len(buses) < count:
            parent = buses[-1 - int(len(buses) * self.random.random() ** 1.5)]
            if bus := self.pick(*growths)(parent, f"b{len(buses)}"):
                buses.append(bus)
                self.attach(bus)
        # A tie between two buses that no regulator or transformer separates, closed or open
        self.line(buses[0], "near", whole=True)
        self.line(buses[0], "far", whole=True)
        self.add("Load.far", "bus1=far kv=12.47 kw=400 pf=0.9")
        self.add("Line.tie", "bus1=near bus2=far switch=yes")
        self.lines += ["Open Line.tie 1"] * self.pick(0, 1)
        return [*self.lines, "Set voltagebases=[69 12.47 4.16 0.48 0.208]", "Calcvoltagebases"]

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def between(self, low: float, high: float) -> float:
        return float(f"{self.random.uniform(low, high):.5g}")

    def add(self, name: str, properties: str) -> None:
        self.lines.append(f"New {name} {properties}")

    def line(self, parent: Bus, name: str, whole: bool = False) -> Bus:
        phases = tuple(self.random.permutation(parent.phases).tolist())
        if not whole and parent.neutral != "delta" and self.random.random() < 0.3:
            phases = phases[: self.pick(1, 2)]
        nodes = "".join(f".{phase}" for phase in phases)
        start = end = nodes + parent.neutral * (parent.neutral == ".4")
        bus = parent._replace(name=name, phases=phases)
        if not (whole or parent.neutral) and parent.kv < 1 and len(phases) == 3:
            start, end, bus = f"{nodes}.0", f"{nodes}.4", bus._replace(neutral=".4")
        wires = start.count(".")

        def matrix(own: float, mutual: float) -> str:
            rows = (
                [self.between(0.8, 1.2) * mutual for _ in range(row)]
                + [self.between(0.9, 1.1) * own]
                for row in range(wires)
            )
            return " | ".join(" ".join(f"{value:.5g}" for value in row) for row in rows)

        km = self.between(0.2, 1.5) * min(1, parent.kv / 12.47 * 1.5)
        impedance = (
            f"rmatrix=[{matrix(0.4, 0.1)}] xmatrix=[{matrix(0.7, 0.3)}] cmatrix=[{matrix(9, -2)}]"
        )
        if not whole and self.random.random() < 0.1 and parent.neutral != "delta":
            impedance, km = "switch=yes", 0.001
        ends = f"bus1={parent.name}{start} bus2={name}{end}"
        self.add(f"Line.{name}", f"phases={wires} {ends} {impedance} length={km:.5g}")
        if len(phases) == 3 and parent.kv > 5 and not whole and self.random.random() < 0.3:
            self.capacitor(name)
        return bus

    def capacitor(self, bus: str) -> None:
        steps, connection = self.pick(1, 1, 2), self.pick("wye", "delta")
        self.add(
            f"Capacitor.{bus}", f"bus1={bus} kv=12.47 kvar=300 numsteps={steps} conn={connection}"
        )
        if steps > 1 and connection == "delta":  # which is not modelled with a control
            self.lines.append("~ states=[1 0]")
            return
        ratio = 60 if connection == "wye" else 104
        rule = self.pick(
            "",
            "type=kvar onsetting=120 offsetting=-220",
            f"type=voltage ptratio={ratio} onsetting=119 offsetting=124",
            "type=voltage ptphase=avg onsetting=118 offsetting=123",
            "type=current ctratio=1 ctphase=max onsetting=40 offsetting=12",
        )
        if rule:
            self.add(f"CapControl.{bus}", f"capacitor={bus} element=line.{bus} terminal=1 {rule}")

    def reactor(self, parent: Bus, name: str) -> Bus | None:
        if len(parent.phases) < 3 or parent.kv < 5 or parent.neutral:
            return None
        self.add(
            f"Reactor.{name}", f"bus1={parent.name} bus2={name} r=0.05 x={self.between(0.2, 1)}"
        )
        self.add(f"Reactor.shunt_{name}", f"bus1={name} kv=12.47 kvar=60")
        return parent._replace(name=name)

    def regulator(self, parent: Bus, name: str) -> Bus | None:
        if parent.kv < 5 or parent.neutral:
            return None
        rating = "kvas=[3000 3000] xhl=0.1 %loadloss=0.02"
        rule = f"winding=2 vreg={self.between(119, 125)} band=2 ptratio=60 ctprim=100"
        rule += self.pick(
            "", " r=1 x=2", " ldc_z=2", " delay=30", " vlimit=125.5", " maxtapchange=2"
        )
        if len(parent.phases) == 3 and self.random.random() < 0.4:
            self.add(
                f"Transformer.{name}", f"buses=[{parent.name} {name}] kvs=[12.47 12.47] {rating}"
            )
            self.add(
                f"RegControl.{name}",
                f"transformer={name} {rule} ptphase={self.pick(2, 'min', 'max')}",
            )
            return parent._replace(name=name)
        for phase in parent.phases:
            ends = f"buses=[{parent.name}.{phase} {name}.{phase}]"
            self.add(f"Transformer.{name}_{phase}", f"phases=1 {ends} kvs=[7.2 7.2] {rating}")
            self.add(f"RegControl.{name}_{phase}", f"transformer={name}_{phase} {rule}")
        return parent._replace(name=name)

    def transformer(self, parent: Bus, name: str) -> Bus | None:
        if len(parent.phases) < 3 or parent.kv < 5:
            return None
        first, second, kv = (
            self.pick("wye", "delta"),
            self.pick("wye", "delta"),
            self.pick(4.16, 0.48),
        )
        star = ".1.2.3.4" * (first == "wye" and second == "delta" and self.pick(0, 1))
        taps = f"taps=[{self.pick(1, 0.975)} {self.pick(1, 1.025)}]"
        self.add(
            f"Transformer.{name}",
            f"buses=[{parent.name}{star} {name}] conns=[{first} {second}] kvs=[12.47 {kv}] "
            f"kvas=[750 750] xhl={self.between(2, 6)} {taps} "
            f"%imag=0.5 %noloadloss=0.1 leadlag={self.pick('lead', 'lag')}",
        )
        return Bus(name, kv, (1, 2, 3), "delta" * (second == "delta"), 20.0 if kv > 1 else 8.0)

    def service(self, parent: Bus, name: str) -> None:
        if parent.kv < 5 or any(
            line.startswith(f"New Transformer.s{name} ") for line in self.lines
        ):
            return
        ends = f"buses=[{parent.name}.{parent.phases[0]}.0 s{name}.1.0 s{name}.0.2]"
        self.add(
            f"Transformer.s{name}",
            f"phases=1 windings=3 {ends} kvs=[7.2 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4",
        )
        for nodes, kv in ("1", 0.12), ("2", 0.12), ("1.2", 0.24):
            place = f"phases=1 bus1=s{name}.{nodes} kv={kv}"
            self.add(
                f"Load.s{name}_{nodes[::2]}", f"{place} kw={self.between(1, 8)} {self.curve()}"
            )

    def attach(self, bus: Bus) -> None:
        for number in range(self.pick(0, 1, 1, 2)):
            place, phases = self.place(bus)
            power = f"kw={self.between(0.2, 1.5) * bus.kw * phases:.5g}"
            self.add(f"Load.{bus.name}_{number}", f"{place} {power} {self.curve()}")
        if self.random.random() < 0.25:
            (place, phases), band = self.place(bus), self.pick("", "vmaxpu=1.0", "vminpu=1.02")
            if phases == 1 and "delta" in place:  # at its edge such a plant jumps, to no solution
                band = self.pick("vmaxpu=1.3 vminpu=0.7", "vmaxpu=0.8 vminpu=0.7")
            kw, pf = self.between(0.5, 2) * bus.kw * phases, self.pick(1, 0.95, -0.9)
            if self.pick(0, 1):
                self.add(
                    f"Generator.{bus.name}",
                    f"{place} kw={kw:.5g} pf={pf} model={self.pick(1, 1, 2)} {band}",
                )
            else:
                panels = f"pmpp={kw:.5g} kva={kw:.5g} irradiance={self.between(0.4, 1.1)}"
                self.add(
                    f"PVSystem.{bus.name}",
                    f"{place} {panels} {self.pick(f'pf={pf}', 'kvar=2')} {band}",
                )

    def place(self, bus: Bus) -> tuple[str, int]:
        is_delta = bus.neutral == "delta" or (len(bus.phases) > 1 and self.random.random() < 0.3)
        if len(bus.phases) == 3 and self.random.random() < 0.4:
            nodes = "conn=delta" if is_delta else "conn=wye"
            return f"bus1={bus.name}.1.2.3{'' if is_delta else bus.neutral} {nodes} kv={bus.kv}", 3
        first, *others = self.random.permutation(bus.phases)
        if is_delta:
            return f"phases=1 bus1={bus.name}.{first}.{others[0]} conn=delta kv={bus.kv}", 1
        return f"phases=1 bus1={bus.name}.{first}{bus.neutral} kv={bus.kv / sqrt(3):.5g}", 1

    def curve(self) -> str:
        model = self.pick(
            *("1", "1", "2", "3", "5"),
            f"4 cvrwatts={self.between(0.4, 1.5)} cvrvars={self.between(1.5, 4)}",
            f"8 zipv=[0.3 0.2 0.5 0.9 -0.4 0.5 {self.pick(0, 0.6)}]",
        )
        band = self.pick("", "", "vminpu=0.8 vmaxpu=1.2", "vminpu=1.03 vmaxpu=1.1", "vmaxpu=0.97")
        return f"pf={self.pick(1, 0.95, 0.85, -0.9)} model={model} {band}"
