"""Seeing what a kill would leave on disk, at each step of a writer.

A kill leaves the files as they are at that moment, and frees every lock. So does a copy of them.
"""

import os
import shutil
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

_CHANGES = {"open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "os.symlink"}
_watchers = []


def _audit(event, arguments):
    if not _watchers or event not in _CHANGES:
        return
    if event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR):
        _watchers[-1]()


sys.addaudithook(_audit)


@contextmanager
def at_each_step(action):
    """Call `action` before each change that Python makes to any file, on any thread."""
    turn, busy = threading.RLock(), []

    def watch():
        with turn:
            if not busy:
                busy.append(True)
                try:
                    action()
                finally:
                    busy.clear()

    _watchers.append(watch)
    try:
        yield
    finally:
        _watchers.remove(watch)


def remains_of_kills(write, directory, keep):
    """Run `write`, and return a copy of each state that `directory` passes through."""
    copies, seen = [], set()

    def copy():
        state = tuple(
            (str(path), path.lstat().st_ino, path.lstat().st_size) for path in directory.rglob("*")
        )
        if state not in seen and directory.exists():
            seen.add(state)
            copies.append(shutil.copytree(directory, keep / str(len(copies)), symlinks=True))

    with at_each_step(copy):
        write()
    copy()
    return copies


def visible(directory):
    """The contents of the files that anybody who looks in a directory can open, by name."""
    paths = (path.relative_to(directory) for path in Path(directory).rglob("*"))
    return {
        path.as_posix(): (directory / path).read_bytes()
        for path in paths
        if (directory / path).is_file() and not path.parts[0].startswith(".")
    }


def of_one_run(found, *runs):
    """Whether these are files of one run. With its last JSON file, they must be all of them."""

    def fits(run):
        last = max((name for name in run if name.endswith(".json")), default=None)
        return found == run if last in found else found.items() <= run.items()

    return any(map(fits, runs))


def litter(directory):
    """Hidden entries and links, at any depth."""
    return [path for path in directory.rglob("*") if path.name[0] == "." or path.is_symlink()]
