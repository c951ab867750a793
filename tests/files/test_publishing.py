import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from ldfjax.errors import InputError
from ldfjax.files import locked, publish_directory, publish_file
from tests.files.killing import at_each_step, litter, of_one_run, remains_of_kills, visible

OLD = {"a.csv": b"old a", "a.json": b"old", "model/arrays/1": b"old 1", "model/gone/2": b"old 2"}
NEW = {"a.csv": b"new a", "a.json": b"new", "b.csv": b"new b", "model/arrays/1": b"new 1"}
MINE = {"notes.txt": b"mine", "model/notes.txt": b"mine too"}


def fill(directory, files):
    for name, data in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(data)


def publish(directory, overwrite=True):
    with publish_directory(directory, OLD, overwrite=overwrite) as draft:
        fill(draft, NEW)


def recover(directory):
    with locked(directory):
        pass


@pytest.mark.parametrize("old", [OLD, {}])
def test_a_kill_never_mixes_two_runs_and_the_next_run_completes_one(tmp_path, old):
    out = tmp_path / "out"
    fill(out, old | MINE)
    copies = remains_of_kills(lambda: publish(out), out, tmp_path / "kills")
    halfway = [copy for copy in copies if visible(copy) not in (old | MINE, NEW | MINE)]
    assert len(halfway) >= len(NEW) - 1
    for at, copy in enumerate(halfway[::3]):  # kill the recovery too
        copies += remains_of_kills(lambda: recover(copy), copy, tmp_path / str(at))  # noqa: B023
    for copy in copies:
        assert of_one_run(visible(copy), old | MINE, NEW | MINE)
        assert MINE.items() <= visible(copy).items()
        recover(copy)
        assert visible(copy) in (old | MINE, NEW | MINE) and not litter(copy)
    assert visible(out) == NEW | MINE and not (out / "model/gone").exists()


def test_a_file_that_another_program_holds_open_leaves_all_old_files(tmp_path, monkeypatch):
    def as_on_windows(source, target, replace=os.replace):
        if tmp_path / "a.csv" in (source, target):
            raise PermissionError(errno.EACCES, "It is being used by another process")
        replace(source, target)

    fill(tmp_path, OLD)
    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.raises(InputError, match="used by another process"):
        publish(tmp_path)
    assert visible(tmp_path) == OLD and not litter(tmp_path)


def test_an_error_at_any_step_leaves_all_old_or_all_new(tmp_path):
    for failing in range(1000):
        out, steps = tmp_path / str(failing), []
        fill(out, OLD | MINE)

        def fail_once(steps=steps, failing=failing):
            steps.append(None)
            if len(steps) == failing + 1:
                raise OSError(errno.ENOSPC, "No space left on device")

        with suppress(InputError), at_each_step(fail_once):
            publish(out)
        assert visible(out) in (OLD | MINE, NEW | MINE)
        if len(steps) <= failing:
            break
    assert 20 < failing < 999


def test_a_killed_file_is_old_or_new_and_any_later_write_clears_its_draft(tmp_path):
    def write(path):
        with publish_file(path, overwrite=True) as draft:
            draft.write_bytes(b"new")

    out = tmp_path / "out"
    fill(out, {"a.json": b"old"})
    copies = remains_of_kills(lambda: write(out / "a.json"), out, tmp_path / "kills")
    assert {visible(copy)["a.json"] for copy in copies} == {b"old", b"new"}
    assert any(map(litter, copies))
    for copy in copies:
        write(copy / "b.json")
        assert not litter(copy)


def test_a_second_process_is_refused_until_the_first_is_killed(tmp_path):
    code = (
        "import sys; from ldfjax.files import *\n"
        "with publish_directory(sys.argv[1]) as d, publish_file(sys.argv[1] + '/f') as f:\n"
        "    (d / 'half').touch(); f.touch(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another run is writing"):
            publish(tmp_path)
        with pytest.raises(InputError, match="Another run"), publish_file(tmp_path / "f"):
            pass
        first.kill()
    publish(tmp_path)
    assert visible(tmp_path) == NEW and not litter(tmp_path)


def test_of_many_writers_at_once_exactly_one_gets_a_new_name(tmp_path):
    def write(number):
        with suppress(InputError):
            with publish_file(tmp_path / "deep" / str(number // 4)) as draft:
                draft.write_text(str(number))
            return number

    with ThreadPoolExecutor(4) as pool:
        winners = [number for number in pool.map(write, range(24)) if number is not None]
    assert visible(tmp_path / "deep") == {str(n // 4): b"%d" % n for n in winners}
    assert len(winners) == 6 and not litter(tmp_path)


def test_the_directory_stays_itself_and_a_failed_run_leaves_none(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with locked("."):  # a holder may publish
        publish(".", overwrite=False)
    assert os.path.samefile(".", tmp_path) and visible(tmp_path) == NEW
    with pytest.raises(InputError, match=r"a\.csv exists already"):
        publish(".", overwrite=False)
    with pytest.raises(ZeroDivisionError), publish_directory("new/deeper"):
        raise ZeroDivisionError
    assert not os.path.exists("new")


def test_places_that_cannot_be_written_are_named(tmp_path):
    fill(tmp_path, {"b.csv/mine": b"mine", "file": b""})
    with pytest.raises(InputError, match=r"b\.csv: it is a directory"):
        publish(tmp_path)
    with pytest.raises(InputError, match="file is a file"):
        publish(tmp_path / "file" / "below")
    with pytest.raises(InputError, match="too long"):
        publish(tmp_path / ("x" * 300))
    assert visible(tmp_path) == {"b.csv/mine": b"mine", "file": b""} and not litter(tmp_path)


def test_nothing_outside_the_directory_is_removed(tmp_path):
    fill(tmp_path, MINE)
    with publish_directory(tmp_path / "model", ["../notes.txt"], overwrite=True):
        pass
    (tmp_path / ".ldfjax.work").symlink_to("model")
    with pytest.raises(InputError, match="is a link"):
        publish(tmp_path)
    assert visible(tmp_path) == MINE
