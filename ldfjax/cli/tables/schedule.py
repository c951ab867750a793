"""What `ldfjax schedule` prints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ldfjax.cli import console
from ldfjax.cli.console import counted, number
from ldfjax.cli.tables import caveats
from ldfjax.cli.tables.violations import Violations
from ldfjax.layer import Schedule
from ldfjax.layer.options import has_losses
from ldfjax.network import Feeder, Storage
from ldfjax.pricing import savings


@dataclass(frozen=True)
class ScheduleTables:
    """Prints a schedule beside the one `without` batteries, which is None if there is none."""

    feeder: Feeder
    storage: Storage
    plan: Schedule
    without: Schedule | None
    hours: NDArray[np.float64]
    labels: Sequence[str]
    most: int | None

    def show(self, bus: int) -> None:
        self._summary()
        self._batteries()
        self._prices()
        self._periods(bus)

    @cached_property
    def _duty(self) -> savings.Duty:
        return savings.duty(self.feeder, self.storage, self.plan, self.hours)

    @cached_property
    def _decimals(self) -> int:
        return console.decimals(self.plan.price_p)

    def _money(self, *values: Any) -> list[str]:
        return [number(value, self._decimals) for value in values]

    def _amounts(self, *values: Any, each: bool = False) -> list[str]:
        """MW and MWh, with the decimals that suit all the batteries, or `each` one."""
        power = self._duty.power.max() if each else self._duty.power.sum()
        return [number(value, 3 + int(power < 0.1) + int(power < 0.01)) for value in values]

    def _summary(self) -> None:
        plan, duty, hours = self.plan, self._duty, self.hours
        lengths = " to ".join(dict.fromkeys(f"{h:.4g}" for h in (hours.min(), hours.max())))
        ends = " to ".join(dict.fromkeys([self.labels[0], self.labels[-1]]))
        power, energy = self._amounts(duty.power.sum(), duty.energy.sum())
        console.say(
            f"{counted(len(hours), 'period')} of {lengths} h ({ends}), and "
            f"{counted(len(duty.power), 'battery')} of {power} MW and {energy} MWh"
            f"{' in all' * (len(duty.power) > 1)}."
        )
        console.say(self._saving(), style="bold")
        if has_losses(plan.model):
            console.say(f"The lines lose {self._amounts(hours @ plan.losses)[0]} MWh.")
            caveats.optimality(plan.is_global and (self.without or plan).is_global)
        elif not plan.is_global:
            console.say(
                "Wasting energy would pay in some periods, so each battery was held to one "
                "direction there.\nThe schedule meets every limit, but a cheaper one may exist.",
                style="yellow",
            )
        shed = np.abs([plan.p_gen, plan.q_gen]) * self.feeder.is_shedding
        demand = np.abs(np.asarray(self.feeder.p_demand)).sum(axis=-1).max()
        caveats.shedding(self.feeder, hours @ shed / hours.sum(), demand, average=True)
        if self.feeder.has_soft_limits:
            Violations("period").add(self.feeder, plan, self.labels).show()

    def _saving(self) -> str:
        cost, wear = self._money(self.plan.cost, self._duty.wear.sum())
        included = f", wear of {wear} included" * bool(float(wear))
        lead = f"The horizon costs {cost} with the batteries{included}"
        if self.without is None:
            return f"{lead}."
        before, saving = float(self.without.cost), float(self.without.cost - self.plan.cost)
        without, amount = self._money(before, saving)
        lead += f", and {without} without.\nThe saving is {amount}"
        if float(amount) < 0:
            return f"{lead}: the energy that they must take in costs more than they earn."
        return f"{lead} ({saving / before:z.1%})." if before > max(saving, 0) else f"{lead}."

    def _batteries(self) -> None:
        duty = self._duty
        amounts = duty.power, duty.energy, duty.start, duty.charged, duty.discharged, duty.end
        rows = [
            [label, bus, *self._amounts(*own, each=True), *self._money(earnings)]
            for label, bus, earnings, *own in zip(
                self.storage.ids, self.storage.bus, duty.earnings, *amounts, strict=True
            )
        ]
        energies = [f"{name}\nMWh" for name in ("Energy", "Start", "In", "Out", "End")]
        columns = ["Battery", "Bus", "Power\nMW", *energies, "Earns at its\nbus's price"]
        console.table(columns, rows, title="Batteries", most=self.most)

    def _prices(self) -> None:
        plans = {"With": self.plan} | ({"Without": self.without} if self.without else {})
        levels = [savings.price_levels(self.feeder, plan, self.hours) for plan in plans.values()]
        figures = {
            "Mean that demand pays": [each.paid for each in levels],
            "Highest at any bus": [each.highest.max() for each in levels],
            "Lowest at any bus": [each.lowest.min() for each in levels],
        }
        if self.without is None:
            rows = [[name, *self._money(*values)] for name, values in figures.items()]
            console.table(["", "Price"], rows, title="The real price per MWh")
            return
        changed = savings.changed_buses(self.plan, self.without, self.hours)
        rows = [[name, *self._money(old, new, new - old)] for name, (new, old) in figures.items()]
        title = "What the batteries do to the real price per MWh"
        console.table(["", "Without", "With", "Change"], rows, title=title)
        if not changed.size:
            console.say("They change no bus's price in any period.")
            return
        new, old = levels
        columns = {
            "Mean size\nof change": savings.price_changes(self.plan, self.without, self.hours),
            "Mean\nwithout": old.mean,
            "Mean\nwith": new.mean,
            "Highest\nwithout": old.highest,
            "Highest\nwith": new.highest,
        }
        console.zones(
            [self.feeder.bus_ids[at] for at in changed],
            {heading: values[changed] for heading, values in columns.items()},
            title=f"Where they change it: {changed.size:,} of {counted(len(new.mean), 'bus')}",
            decimals=self._decimals,
            most=self.most and self.most // 2,
        )

    def _periods(self, bus: int) -> None:
        plan, plans = self.plan, [each for each in (self.without, self.plan) if each]
        demand = np.broadcast_to(np.asarray(self.feeder.p_demand).sum(axis=-1), self.hours.shape)
        moves = {"Charge\nMW": plan.charge, "Discharge\nMW": plan.discharge}
        if self.storage.s_max is not None:
            moves["Reactive\nMVAr"] = plan.q_battery
        moves["Stored\nMWh"] = plan.stored
        totals = [each.sum(axis=1) for each in moves.values()]
        prices = [each.price_p[:, bus] for each in plans]
        rows = [
            [label, *self._amounts(*values[: -len(plans)]), *self._money(*values[-len(plans) :])]
            for label, *values in zip(self.labels, demand, *totals, *prices, strict=True)
        ]
        columns = ["Period", "Demand\nMW", *moves]
        columns += ["Price\nwithout", "Price\nwith"] if self.without else ["Price\nper MWh"]
        title = f"Periods, with the price at bus {self.feeder.bus_ids[bus]}"
        console.table(columns, rows, title=title, most=self.most)
