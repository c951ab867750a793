"""Locks, and publishing files so that those of two runs are never found together.

A writer works in a hidden workspace beside its files, and holds a lock there that the system frees
when the process dies. So the next writer can tell what a killed one left, and puts it in order.
"""

import hashlib
import os
import re
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ldfjax.errors import InputError

PathLike = str | os.PathLike[str]

_SHARED = ".ldfjax.work"  # the workspace for a whole directory
_LOCK, _NEW, _OLD, _READY = "lock", "new", "old", "ready"  # within a workspace
_ATTEMPTS = 20
_PATIENCE = 0.25  # seconds: another process may hold a lock for a moment, just to look at it
_WORKSPACE = re.compile(r"\.ldfjax(-[0-9a-f]{16})?\.work")
_held: set[tuple[int, Path]] = set()  # directories that are locked, and by which thread
_tidied: set[Path] = set()


def refuse_to_overwrite(*paths: PathLike) -> None:
    """Raise `InputError` if any path exists. Call it before long work, to refuse early."""
    for path in paths:
        if os.path.exists(os.path.expanduser(path)):
            raise InputError(
                f"{path} exists already. Choose another place, or ask to overwrite it "
                "(--overwrite, or overwrite=True)."
            )


@contextmanager
def publish_file(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield an absolute path to write to, which becomes `path` if the block succeeds.

    Raises:
        InputError: if `path` exists and may not be overwritten, if another run is writing it, or
            if it cannot be written.
    """
    path = Path(os.path.expanduser(path))
    key = hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    with _explaining(path), _made(path.parent) as directory:
        if directory not in _tidied:  # once, or writing many files would take quadratic time
            _tidied.add(directory)
            _tidy(directory)
        with _workspace(directory / f".ldfjax-{key}.work", path) as workspace:
            _check_place(path, overwrite)
            draft = workspace / f"{_NEW}{path.suffix}"
            with _calling(draft, path):
                yield draft
            _flush(draft)
            os.replace(draft, directory / path.name)


@contextmanager
def publish_directory(
    directory: PathLike, names: Iterable[str] = (), *, overwrite: bool = False
) -> Iterator[Path]:
    """Yield an empty directory, whose files all appear in `directory` if the block succeeds.

    The old files all leave before the first new one comes, so a kill never mixes them. Other files
    in `directory` stay as they are, at any depth.

    Args:
        names: the relative paths of the files that an earlier run may have left, such as
            "model/manifest.json". Those that the block does not write go too.
        overwrite: whether those files, and the ones that the block writes, may exist.

    Raises:
        InputError: as `publish_file` does.
    """
    directory, names = Path(os.path.expanduser(directory)), list(names)
    with locked(directory) as real, _explaining(directory):
        for name in names:
            _check_place(directory / name, overwrite)
        workspace = real / _SHARED
        draft = workspace / _NEW
        try:
            draft.mkdir()
            with _calling(draft, directory):
                yield draft
            for name in (written := files_in(draft)):
                _check_place(directory / name, overwrite)
                _flush(draft / name)
            old = {name for name in names + written if _is_inside(name) and (real / name).is_file()}
            _move(real, workspace / _OLD, reversed(_in_order(old)))
            os.replace(draft, workspace / _READY)
        finally:
            _clear(workspace)


@contextmanager
def locked(directory: PathLike) -> Iterator[Path]:
    """Keep other runs from publishing in a directory, and yield its absolute path.

    It makes the directory, and removes it again if it stays empty. What a killed run left there is
    put in order first. A thread may take a lock that it holds already.

    Raises:
        InputError: if another run holds the lock, or the directory cannot be written.
    """
    directory = Path(os.path.expanduser(directory))
    with _made(directory) as real:
        if (holder := (threading.get_ident(), real)) in _held:
            yield real
            return
        with _workspace(real / _SHARED, directory):
            _held.add(holder)
            try:
                _tidy(real, but=_SHARED)
                yield real
            finally:
                _held.discard(holder)


def files_in(directory: Path) -> list[str]:
    """The relative paths of all files below a directory."""
    paths = (Path(folder, name) for folder, _, names in os.walk(directory) for name in names)
    return sorted(path.relative_to(directory).as_posix() for path in paths)


def _check_place(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        kind = "a directory" if path.is_dir() else "not a plain file"
        raise InputError(f"Cannot write {path}: it is {kind}. Choose another place.")
    if not overwrite:
        refuse_to_overwrite(path)


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # of standard output, which is no fault of the file's
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def _calling(draft: Path, target: Path) -> Iterator[None]:
    """Have messages name the place that the user asked for."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(str(draft), str(target)),)
        raise


@contextmanager
def _made(directory: Path) -> Iterator[Path]:
    real = Path(os.path.realpath(directory))
    missing = [folder for folder in (real, *real.parents) if not os.path.exists(folder)]
    if not (nearest := missing[-1].parent if missing else real).is_dir():
        raise InputError(f"Cannot write in {directory}: {nearest} is a file, not a directory.")
    try:
        yield real
    finally:
        for folder in missing:
            with suppress(OSError):
                folder.rmdir()


@contextmanager
def _workspace(workspace: Path, target: Path, patience: float = _PATIENCE) -> Iterator[Path]:
    """Hold the lock of an empty workspace, and leave no trace of either."""
    import filelock

    if os.path.islink(workspace):  # clearing it would empty another directory
        raise InputError(f"Cannot write {target}: {workspace} is a link. Remove it.")
    lock = filelock.FileLock(workspace / _LOCK, timeout=patience)
    with _explaining(target):
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                workspace.mkdir(parents=True, exist_ok=True)
                lock.acquire()
                break
            except (FileNotFoundError, FileExistsError):  # its last holder has just removed it
                if not attempts_left:
                    raise
            except filelock.Timeout:
                raise InputError(
                    f"Another run is writing {target}. Wait for it, or choose another place."
                ) from None
    try:
        with _explaining(target):
            _clear(workspace)
        try:
            yield workspace
        finally:
            with _explaining(target):
                _clear(workspace)
            with suppress(OSError):  # filelock sees that a file was removed before it got the lock
                (workspace / _LOCK).unlink()
    finally:
        lock.release()
        with suppress(OSError):
            workspace.rmdir()


def _clear(workspace: Path) -> None:
    """Bring in the new files if all old ones have left, or else bring those back. Then empty it.

    Without this, a kill or a file that is open on Windows would lose a model or its checkpoints.
    """
    directory, old, ready = workspace.parent, workspace / _OLD, workspace / _READY
    if old.is_symlink() or ready.is_symlink():  # moving their files would empty another directory
        raise InputError(f"{workspace} holds a link. Remove it.")
    source = ready if ready.is_dir() else old
    missing = [name for name in files_in(source) if not os.path.lexists(directory / name)]
    _move(source, directory, _in_order(missing))
    for name in files_in(old):
        with suppress(OSError):  # at the first folder that is not empty
            for folder in Path(name).parents[:-1]:
                (directory / folder).rmdir()
    for path in sorted(workspace.iterdir()):  # the old files go while "ready" still says that
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path.name != _LOCK:
            path.unlink()


def _in_order(names: Iterable[str]) -> list[str]:
    """A JSON file says what a run is, so it comes last and leaves first."""
    return sorted(names, key=lambda name: (name.endswith(".json"), name))


def _move(source: Path, target: Path, names: Iterable[str]) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source / name, target / name)


def _flush(path: Path) -> None:
    """Or a power cut could leave a new name with no contents."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _is_inside(name: str) -> bool:
    """Names may come from a file, and a directory may come from somebody else."""
    return not Path(name).anchor and ".." not in Path(name).parts


def _tidy(directory: Path, but: str = "") -> None:
    """Clear away the workspaces of runs that were killed."""
    with suppress(OSError):
        for name in filter(_WORKSPACE.fullmatch, os.listdir(directory)):
            if name != but:
                with suppress(InputError), _workspace(directory / name, directory, patience=0):
                    pass
