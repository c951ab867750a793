"""Writing files so that nothing is lost."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ldfjax.errors import InputError


def refuse_to_overwrite(*paths: Path) -> None:
    """Raise if any path exists. Call it before long work, so that a refusal comes early."""
    for path in paths:
        if path.exists():
            raise InputError(
                f"{path} exists already. Choose another place, or ask to overwrite it "
                "(--overwrite, or overwrite=True)."
            )


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a hidden path with the same suffix, which becomes `path` if the block succeeds."""
    path = Path(path)
    if not overwrite:
        refuse_to_overwrite(path)
    draft = path.with_name(f".{uuid.uuid4().hex}.draft{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()
