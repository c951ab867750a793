"""Adding verdicts up, and printing them in Markdown."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from experiments.reliability.verdicts import LAPSES, LIES, SOUND, Verdicts


@dataclasses.dataclass
class Tally:
    """The iterations and the errors are those of the answers that are `ok`."""

    counts: Counter[str] = dataclasses.field(default_factory=Counter)
    trees: int = 0
    iterations: int = 0
    most_iterations: int = 0
    primal: float = 0.0
    gap: float = 0.0

    @classmethod
    def of(cls, verdicts: Verdicts) -> "Tally":
        names, errors, iterations = verdicts
        steps, answered = iterations[names == "ok"], np.isfinite(errors.primal)
        primal, gap = (float(error[answered].max(initial=0.0)) for error in errors)
        return cls(Counter(names), 1, int(steps.sum()), int(steps.max(initial=0)), primal, gap)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            self.trees + other.trees,
            self.iterations + other.iterations,
            max(self.most_iterations, other.most_iterations),
            max(self.primal, other.primal),
            max(self.gap, other.gap),
        )

    @property
    def wrong(self) -> int:
        return sum(self.counts[name] for name in LIES)

    @property
    def rate(self) -> float:
        """The share that solved, of the instances that no peer showed to have no optimum."""
        lapses = sum(self.counts[name] for name in LAPSES)
        return 1 - lapses / max(lapses + self.counts["ok"], 1)


def verdict_table(title: str, rows: Mapping[str, Tally]) -> str:
    names = [name for name in SOUND + LAPSES if any(t.counts[name] for t in rows.values())]
    cells = {
        label: [f"{n:,}" for n in (t.counts.total(), *(t.counts[k] for k in names), t.wrong)]
        for label, t in rows.items()
    }
    return table([title, "instances", *names, "wrong"], cells)


def quality_table(title: str, rows: Mapping[str, Tally]) -> str:
    header = ["trees", "feasible ones solved", "iterations: mean, most"]
    cells = {
        label: [
            f"{t.trees:,}",
            f"{np.floor(t.rate * 1e6) / 1e6:.4%}",
            f"{t.iterations / max(t.counts['ok'], 1):.1f}, {t.most_iterations}",
            f"{t.primal:.1e}",
            f"{t.gap:.1e}",
        ]
        for label, t in rows.items()
    }
    return table([title, *header, "worst violation", "worst gap"], cells)


def table(header: list[str], cells: Mapping[str, Iterable[str]]) -> str:
    rows = [header, ["---"] + ["--:"] * len(header[1:]), *([k, *v] for k, v in cells.items())]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
