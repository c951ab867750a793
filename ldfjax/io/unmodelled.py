"""What a file holds that would change the flows, and that the model does not have."""

from collections.abc import Collection, Iterable

from ldfjax.errors import InputError, listing

# What several formats have, in the same words
BATTERIES = (
    "batteries, whose energy limits need a schedule: take them with read_storage and load the "
    "feeder with storage=False, as `ldfjax schedule` does"
)
CAPABILITY_CURVE = "capability_curve", "the capability curves of generators"


class Unmodelled:
    """A reader goes on as if each such thing were left out, and all are refused at the end.

    >>> unmodelled = Unmodelled()
    >>> unmodelled.add("dcline", "DC lines", "dcline 0")
    >>> unmodelled.refuse(ignore=["dcline"])
    """

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], dict[str, None]] = {}

    def add(self, name: str, what: str, *elements: object) -> None:
        """Record `what`, a noun phrase, under the `name` that `ignore` takes for it."""
        self._found.setdefault((name, what), {}).update(dict.fromkeys(map(str, elements)))

    def refuse(self, ignore: Collection[str]) -> None:
        """Raise `InputError` for all that `ignore` does not name, with the option that would."""
        found = {key: elements for key, elements in self._found.items() if key[0] not in ignore}
        if not found:
            return
        things = [
            f"{what} ({listing(elements, most=4)})" if elements else what
            for (_, what), elements in found.items()
        ]
        names = list(dict.fromkeys([*ignore, *(name for name, _ in found)]))
        raise InputError(
            f"This would change the flows, and is not modelled: {'; '.join(things)}. To leave it "
            f"out on purpose, give ignore={names} (--ignore {','.join(names)})."
        )


def refuse_modelled(ignore: Collection[str], modelled: Collection[str]) -> None:
    """Whoever asks to ignore a table that is read must not believe that it is gone."""
    if names := [name for name in ignore if name in modelled]:
        raise InputError(
            f"ignore is for what is not modelled, so it cannot leave out {listing(names)}. Take "
            "those elements out of service in the file."
        )


def ignored_names(ignore: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names in a user's `ignore`, which may be just one."""
    names = tuple(ignore) if isinstance(ignore, Iterable) else () if ignore is None else (ignore,)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"ignore takes names, as in ignore=['dcline'], and not {ignore!r:.60}.")
    return (ignore,) if isinstance(ignore, str) else names
