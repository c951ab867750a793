"""What the commands say of a linear dispatch that has gone through the AC power flow."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ldfjax.cli import console
from ldfjax.cli.console import brief, counted
from ldfjax.errors import branch_title, listing
from ldfjax.layer import Status
from ldfjax.network import Feeder
from ldfjax.pricing.ac_check import AcCheck, Breach

_MOST_NAMED = 6


@dataclass
class _Failures:
    """How many scenarios have no power flow for one reason, and the first few."""

    count: int = 0
    names: list[Any] = field(default_factory=list)

    def add(self, failed: Any, labels: Sequence[Any]) -> None:
        self.count += int(failed.sum())
        self.names += [labels[at] for at in np.flatnonzero(failed)[: _MOST_NAMED - len(self.names)]]


class AcReport:
    """Gathers the checks of any number of scenarios, in constant memory, and prints the worst.

    Args:
        noun: what a row is, such as "period", or None for a lone scenario.
        subject: what was checked, for the heading.
    """

    def __init__(self, noun: str | None, subject: str = "This dispatch") -> None:
        self._noun, self._subject = noun, subject
        self._is_possible = True
        self._checked = self._breaking = self._broken_limits = 0
        self._losses = -np.inf
        self._collapsed, self._unsolved = _Failures(), _Failures()
        self._worst: dict[str, tuple[float, str]] = {}

    def add(
        self, feeder: Feeder, check: AcCheck | None, ok: Any, labels: Sequence[Any]
    ) -> "AcReport":
        """Count the rows of `check` whose linear solution is `ok`."""
        if check is None:
            self._is_possible = False
            return self
        ok = np.broadcast_to(ok, check.status.shape)
        flows = ok & (check.status == Status.OK)
        self._checked += int(ok.sum())
        self._breaking += int(np.sum(flows & check.breaks))
        self._losses = np.max(check.losses, where=flows, initial=self._losses)
        self._collapsed.add(ok & check.collapsed, labels)
        self._unsolved.add(ok & ~flows & ~check.collapsed, labels)
        kinds = {"voltage": check.voltages, "line": check.lines, "generator": check.generators}
        for kind, breaches in kinds.items():
            self._broken_limits += int(breaches.number[flows].sum())
            amounts = np.where(flows, breaches.amount, 0)
            at = int(amounts.argmax())
            if amounts[at] > self._worst.get(kind, (0, ""))[0]:
                worst = Breach(*(values[at] for values in breaches))
                scenario = feeder.select(at) if feeder.batch_shape else feeder
                self._worst[kind] = amounts[at], self._sentence(scenario, kind, worst, labels[at])
        return self

    def counts(self) -> dict[str, int] | None:
        """How many rows were checked, and how many of them fail in each way."""
        if not self._is_possible:
            return None
        return {
            "checked": self._checked,
            "break_a_limit": self._breaking,
            "collapsed": self._collapsed.count,
            "not_converged": self._unsolved.count,
        }

    def show(self, advice: str = "To allow for the losses, add --model ac.") -> None:
        console.heading(f"{self._subject} in the exact AC model")
        if not self._is_possible:
            console.say("It is not checked: a substation has no generator to supply the losses.")
            return
        self._show_failures("The voltage collapses", self._collapsed)
        self._show_failures("No power flow was found", self._unsolved)
        if np.isfinite(self._losses):
            losses = f"{'up to ' * bool(self._noun)}{console.power(self._losses)}"
            style = "yellow" * bool(self._breaking)
            console.say(f"It breaks {self._broken()}, and its lines lose {losses}.", style=style)
            for _, sentence in (self._worst[kind] for kind in _FINDINGS if kind in self._worst):
                console.say(sentence, style=style)
        console.say(advice, style="dim")

    def _broken(self) -> str:
        if not self._breaking:
            return "no limit" + " elsewhere" * bool(self._collapsed.count + self._unsolved.count)
        if self._noun is None:
            return counted(self._broken_limits, "limit")
        return f"a limit in {self._breaking:,} of {counted(self._checked, self._noun)}"

    def _show_failures(self, what: str, failures: _Failures) -> None:
        if not failures.count:
            return
        if self._noun:
            which = ", among them" if failures.count > len(failures.names) else ":"
            names = listing(failures.names, _MOST_NAMED)
            what += f" in {counted(failures.count, self._noun)}{which} {names}"
        console.say(f"{what}.", style="yellow")

    def _sentence(self, feeder: Feeder, kind: str, worst: Breach, label: Any) -> str:
        finding = _FINDINGS[kind](feeder, int(worst.position), worst.value, worst.amount)
        if self._noun:
            return f"In {self._noun} {label}, {finding}."
        among = f": the worst of {counted(int(worst.number), kind)}" * int(worst.number > 1)
        return f"{finding[0].upper()}{finding[1:]}{among}."


def _voltage(feeder: Feeder, bus: int, value: Any, amount: Any) -> str:
    side = "below its v_min" if value < np.asarray(feeder.v_min)[bus] else "above its v_max"
    return f"the voltage at bus {feeder.bus_ids[bus]} is {value:.4f} pu, {brief(amount)} {side}"


def _line(feeder: Feeder, branch: int, value: Any, amount: Any) -> str:
    name = branch_title(feeder.branch_ids[branch])
    if feeder.is_current_rated[branch] and value > amount:
        percent = brief(100 * amount / (value - amount))
        return f"the current in {name} is {percent}% over its rating"
    return f"{name} carries {value:.3f} MVA, {brief(amount)} over its rating"


def _generator(feeder: Feeder, generator: int, _: Any, amount: Any) -> str:
    return f"generator {feeder.gen_ids[generator]} must go {brief(amount)} MVA beyond its limits"


_FINDINGS = {"voltage": _voltage, "line": _line, "generator": _generator}
