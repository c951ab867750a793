"""Scenarios' labels, which remember the times that they stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ldfjax.errors import InputError
from ldfjax.io.scenarios.options import Options
from ldfjax.io.scenarios.stamps import Stamps, read_stamps
from ldfjax.io.scenarios.time_columns import classify
from ldfjax.io.scenarios.timeline import Timeline, durations, settle, timeline
from ldfjax.io.tabular import Table
from ldfjax.io.tabular.table import TEXT, Numbers, warn


class Horizon(NamedTuple):
    """What the files say of time. It is worked out on request, as most uses need none of it."""

    name: str
    readings: Sequence[Stamps | Timeline]
    stated: Numbers | None = None  # by a column of durations
    fallback: float | None = None
    advice: str = ""

    def hours(self, labels: Sequence[str]) -> Numbers:
        if self.stated is not None:
            return self.stated.copy()

        def work(reading: Stamps | Timeline) -> tuple[Numbers, list[str]]:
            line = timeline(reading, labels) if isinstance(reading, Stamps) else reading
            hours, note = durations(line, labels, self.advice)
            return hours, [*line.notes, note]

        try:
            if not self.readings:
                raise InputError("The rows have no time stamps.")
            hours, notes = settle(self.readings, work, lambda a, b: np.array_equal(a[0], b[0]))[0]
        except InputError as error:
            if self.fallback is not None:
                return np.full(len(labels), float(self.fallback))
            raise InputError(
                f"{self.name}: {error} To give every period one duration, pass --hours (in Python, "
                "hours=)."
            ) from None
        for note in filter(None, notes):
            warn(f"{self.name}: {note}")
        return hours


class Labels(tuple[str, ...]):
    """A tuple of labels. `Scenarios` unpacks into three, so its times travel here."""

    horizon: Horizon


def horizon_of(labels: Sequence[str]) -> Horizon:
    """The times that were read with labels, or else those that the labels themselves spell."""
    if isinstance(labels, Labels):
        return labels.horizon
    name, count = "The scenarios", len(labels)
    table = Table(name, [""], [np.array(labels, TEXT)], np.arange(count), [np.zeros(count, bool)])
    column = classify(table, 0)
    return Horizon(name, read_stamps(table, [column], Options()) if column else [])
