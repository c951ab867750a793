"""Replacing several files of a directory in one step, and touching no other file there.

A file system renames only one thing at a time. So each name first becomes a symbolic link to its
old contents, by way of one shared link, `current`. One rename points that at the new contents, and
then the real files take the links' places. Whoever opens the names, at any moment or after a kill,
finds all old files or all new ones.

    DIRECTORY/name -> WORKSPACE/current/name        WORKSPACE/current -> old, and then new

Where there are no links, as on FAT, the old files go before the new ones come. A kill then leaves
some files of one run, never of both, and `settle` brings the rest.
"""

import json
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

NEW, _OLD, _CURRENT, _JOURNAL, _LINK = "new", "old", "current", "journal.json", "link"


def switch(workspace: Path, replaced: Iterable[str]) -> None:
    """Make the files in `workspace`/new those of its parent, and drop the rest of `replaced`.

    `settle` must follow, whether or not this succeeds.
    """
    directory, new, link = workspace.parent, workspace / NEW, workspace / _LINK
    written = files_in(new)
    dropped = [name for name in replaced if _is_inside(name) and (directory / name).is_file()]
    dropped = sorted(set(dropped) - set(written))
    (workspace / _JOURNAL).write_text(json.dumps([written, dropped]), encoding="ascii")
    flush(*(new / name for name in written), workspace / _JOURNAL, new)
    try:
        os.symlink(_OLD, workspace / _CURRENT, target_is_directory=True)
    except OSError:
        new.rename(workspace / _CURRENT)
        return
    flush(workspace)
    for name in [*written, *dropped]:
        path, old = directory / name, workspace / _OLD / name
        if path.exists():
            old.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(path.resolve(), old)
            except OSError:
                shutil.copy2(path, old)
        path.parent.mkdir(parents=True, exist_ok=True)
        os.symlink(_way_to_current(workspace, name), link)
        link.replace(path)
    flush(directory)
    os.symlink(NEW, link, target_is_directory=True)
    link.replace(workspace / _CURRENT)
    flush(workspace)


def settle(workspace: Path) -> None:
    """Put real files in the places of the links. It may be cut short and repeated."""
    directory, current = workspace.parent, workspace / _CURRENT
    if not (os.path.lexists(current) and (workspace / _JOURNAL).exists()):
        return
    journal = json.loads((workspace / _JOURNAL).read_text(encoding="ascii"))
    written, dropped = (list(filter(_is_inside, names)) for names in journal)
    if current.is_symlink():
        names = [name for name in written + dropped if _is_our_link(workspace, name)]
    else:
        names = dropped + [name for name in written if (current / name).exists()]
        for name in names:
            (directory / name).unlink(missing_ok=True)
    for name in names:
        path = directory / name
        if (current / name).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            (current / name).replace(path)
        else:
            path.unlink(missing_ok=True)
    for name in written + dropped:
        with suppress(OSError):  # at the first folder that is not empty
            for folder in Path(name).parents[:-1]:
                (directory / folder).rmdir()
    flush(directory)
    (workspace / _JOURNAL).unlink()


def files_in(directory: Path) -> list[str]:
    """The relative paths of all files below a directory."""
    paths = (Path(folder, name) for folder, _, names in os.walk(directory) for name in names)
    return sorted(path.relative_to(directory).as_posix() for path in paths)


def flush(*paths: Path) -> None:
    """Have files, and the entries of directories, survive a power cut."""
    for path in paths:
        is_directory = path.is_dir()
        with suppress(*[OSError] * is_directory):  # not every system can flush a directory
            descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _is_inside(name: str) -> bool:
    """Names may come from a file, and a directory may come from somebody else."""
    return not Path(name).anchor and ".." not in Path(name).parts


def _way_to_current(workspace: Path, name: str) -> str:
    folder = (workspace.parent / name).parent.resolve()
    return os.path.relpath(workspace / _CURRENT / name, folder)


def _is_our_link(workspace: Path, name: str) -> bool:
    path = workspace.parent / name
    return path.is_symlink() and os.readlink(path) == _way_to_current(workspace, name)
