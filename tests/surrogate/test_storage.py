import dataclasses
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ldfjax import InputError, surrogate
from ldfjax.files import formats, locked
from ldfjax.surrogate import bundle
from tests.files.killing import litter, remains_of_kills, visible
from tests.surrogate.cases import FEEDER, SETTINGS, batch

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def copy(run, directory, tmp_path):
    return Path(shutil.copytree(directory, tmp_path / "copy"))


def edit_manifest(directory, edit):
    path = directory / "model/manifest.json"
    manifest = json.loads(path.read_text())
    edit(manifest)
    path.write_text(json.dumps(manifest))


def test_a_loaded_model_predicts_the_same_and_keeps_its_record(run, directory, unseen):
    loaded = surrogate.load_run(directory)
    jax.tree.map(assert_array_equal, loaded.model(unseen.scenarios), run.model(unseen.scenarios))
    assert loaded.history == run.history
    assert (loaded.scenarios, loaded.infeasible) == (run.scenarios, run.infeasible)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_still_gives_the_prices_worked_out_by_hand(version):
    model = surrogate.load(DATA / f"surrogate-v{version}")
    prediction = model(batch(1.25))
    assert_allclose(prediction.price_p[0], [30, 30, 10, 80], atol=0.5)
    assert_allclose(prediction.cost[0], 81.5, rtol=0.003)


def test_an_old_model_takes_a_feeder_whose_shunts_are_now_known_but_no_new_limit():
    model, scenarios = surrogate.load(DATA / "surrogate-v1"), batch(1.25)
    with_shunts = model(scenarios.replace(shunt_q=-0.1))
    assert_array_equal(with_shunts.price_p, model(scenarios).price_p)
    with pytest.raises(InputError, match="s_max is not the one"):
        model(scenarios.replace(s_max=2.0))
    with pytest.raises(InputError, match="their free_voltage differ"):
        model(scenarios.with_free_voltage())


def test_a_later_release_migrates_the_old_models(monkeypatch):
    def count_anew(old):
        return old | {"content": old["content"] | {"seed": len(old["content"]["labels"])}}

    later = (*formats.SURROGATE.migrations, count_anew)
    monkeypatch.setattr(
        formats, "SURROGATE", dataclasses.replace(formats.SURROGATE, migrations=later)
    )
    assert [surrogate.load_run(DATA / f"surrogate-v{n}").seed for n in (1, 2)] == [11, 12]


def test_a_checkpoint_of_version_1_still_resumes(tmp_path):
    directory, seen = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "run"), []
    same = {"scenarios": 256, "steps": 300, "hidden": [8], "directory": directory}
    with pytest.raises(InputError, match="unfinished run with other scenarios"):
        surrogate.train(FEEDER.replace(s_max=2.0), **same)
    run = surrogate.train(FEEDER.replace(shunt_q=-0.1), **same, on_progress=seen.append)
    assert (seen[0].steps, run.history[0].steps, run.history[-1].steps) == (112, 0, 300)
    assert_allclose(run.model(batch(1.25)).price_p[0], [30, 30, 10, 80], atol=0.5)


def test_nothing_is_overwritten_unasked(run, copy, tmp_path):
    with pytest.raises(InputError, match="exists already"):
        surrogate.save(run.model, copy)
    with pytest.raises(InputError, match="exists already"):
        surrogate.train(FEEDER, **SETTINGS, directory=copy)
    assert surrogate.load_run(copy).history
    surrogate.save(run.model, copy, overwrite=True)
    assert not surrogate.load_run(copy).history
    assert [path.name for path in copy.iterdir()] == ["model"]

    (tmp_path / "model").mkdir()
    with pytest.raises(InputError, match="not a saved surrogate"):
        surrogate.save(run.model, tmp_path, overwrite=True)


def test_the_users_files_among_a_models_are_kept(run, copy):
    notes = {"model/notes.txt": b"mine", "model/arrays/d/plot.png": b"mine too"}
    for name, text in notes.items():
        (copy / name).write_bytes(text)
    old = visible(copy)
    (copy / "model/manifest.json").write_text("{")
    surrogate.save(run.model, copy, overwrite=True)
    listed = json.loads((copy / "model/manifest.json").read_text())["files"]
    assert visible(copy).keys() == {*notes, "model/manifest.json", *(f"model/{x}" for x in listed)}
    assert notes.items() <= visible(copy).items() != old.items()

    (copy / "model/manifest.json").write_text('{"name": "my app"}')
    with pytest.raises(InputError, match="not a saved surrogate"):
        surrogate.save(run.model, copy, overwrite=True)


def test_a_model_loads_from_any_path(run, tmp_path, monkeypatch):
    awkward = tmp_path / "run[1] 10:30 *?#%20 {é}"
    awkward.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(awkward))
    surrogate.save(run, awkward / "gs:")
    assert surrogate.load_run(awkward / "gs:").history == run.history
    assert [path.name for path in awkward.iterdir()] == ["gs:"]


def test_a_model_that_does_not_read_back_leaves_the_old_one(run, copy, monkeypatch):
    def lose_the_index(source, target):
        Path(target).mkdir(parents=True)
        shutil.copy(source / "_METADATA", target)

    old = visible(copy)
    monkeypatch.setattr(bundle, "shutil", type("Faulty", (), {"copytree": lose_the_index}))
    # A read that fails in Orbax leaves its threads printing tracebacks, so none may begin.
    monkeypatch.setattr("orbax.checkpoint.Checkpointer.restore", lambda *_: pytest.fail("read"))
    with pytest.raises(InputError, match="does not read back"):
        surrogate.save(run.model, copy, overwrite=True)
    assert visible(copy) == old


def test_a_kill_leaves_the_checkpoint_or_the_model(run, tmp_path):
    directory = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "run")
    old, finish = visible(directory), surrogate.storage.Checkpoints(directory, {}, overwrite=False)
    remains = remains_of_kills(lambda: finish.finish(run), directory, tmp_path / "remains")
    new = visible(directory)
    assert {name.split("/")[0] for name in new} == {"model"}
    assert {visible(left) == new for left in remains} == {False, True}
    for left in remains:
        state = visible(left)
        assert state in (old, new)
        assert bundle.is_bundle(left / "model") == (state == new)
        with locked(left):
            assert (left / "model").exists() == (state == new)  # or no run could resume
        assert (visible(left), litter(left)) == (state, [])


def test_a_second_run_is_refused_while_the_first_trains(run, tmp_path):
    def intrude(point):
        with ThreadPoolExecutor(1) as other, pytest.raises(InputError, match="Another run"):
            other.submit(surrogate.train, FEEDER, 256, directory=tmp_path, overwrite=True).result()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        surrogate.train(FEEDER, **SETTINGS, directory=tmp_path, on_progress=intrude)


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete"])
def test_damaged_arrays_are_reported(copy, damage):
    files = (path for path in (copy / "model/arrays").rglob("d/*") if path.is_file())
    largest = max(files, key=lambda path: path.stat().st_size)
    content = np.frombuffer(largest.read_bytes(), np.uint8).copy()
    content[len(content) // 4 :: 97] ^= 1
    largest.unlink()
    if damage != "delete":
        largest.write_bytes(content[: 100 if damage == "truncate" else None].tobytes())
    with pytest.raises(InputError, match="is damaged"):
        surrogate.load(copy)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda manifest: manifest["content"]["lines"].reverse(), "checksum does not match"),
        (lambda manifest: manifest.update(version=99), "version 99 .*Upgrade"),
        (lambda manifest: manifest.update(format="other"), "holds no surrogate"),
        (dict.clear, "manifest.json cannot be read"),
    ],
)
def test_a_changed_manifest_is_reported(copy, edit, message):
    edit_manifest(copy, edit)
    with pytest.raises(InputError, match=message):
        surrogate.load(copy)


def test_a_directory_with_no_model_says_how_to_make_one(tmp_path):
    with pytest.raises(InputError, match=r"holds no surrogate.*ldfjax train"):
        surrogate.load(tmp_path / "missing")
