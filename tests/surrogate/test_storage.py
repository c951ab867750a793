import dataclasses
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ldfjax import InputError, surrogate
from ldfjax.files import locked
from ldfjax.surrogate import bundle
from tests.files.killing import litter, of_one_run, remains_of_kills, visible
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


def test_the_users_scenarios_lie_beside_the_model_and_not_in_it(run, tmp_path):
    test = batch([1.2345678, 0.8765432]).select(slice(2))
    surrogate.save(dataclasses.replace(run, test=test), tmp_path / "run")
    secret = np.asarray(test.p_demand[0]).tobytes()
    holders = [name for name, data in visible(tmp_path / "run").items() if secret in data]
    assert holders == ["held-out.npz"]
    assert_array_equal(surrogate.load_run(tmp_path / "run").test.p_demand, test.p_demand)

    passed_on = shutil.copytree(tmp_path / "run/model", tmp_path / "theirs")
    assert surrogate.load_run(passed_on).test is None
    np.savez(tmp_path / "run/held-out.npz", p_demand=2 * test.p_demand)
    with pytest.raises(InputError, match=r"held-out\.npz is damaged"):
        surrogate.load_run(tmp_path / "run")
    assert surrogate.load(tmp_path / "run").inputs == run.model.inputs
    surrogate.save(run, tmp_path / "run", overwrite=True)
    assert not (tmp_path / "run/held-out.npz").exists()


def test_arrays_of_any_type_read_back_and_pickles_never_do(tmp_path):
    arrays = {"half": np.asarray(jax.numpy.bfloat16(1.5)), "none": np.zeros((0, 2), "i")}
    bundle.write_bundle(tmp_path / "plain", {}, arrays)
    for name, found in bundle.read_bundle(tmp_path / "plain")[1].items():
        assert_array_equal(found, arrays[name], strict=True)
    bundle.write_bundle(tmp_path / "pickled", {}, {"code": np.array([print], object)})
    with pytest.raises(InputError, match="no archive of plain arrays"):
        bundle.read_bundle(tmp_path / "pickled")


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
    notes = {"model/notes.txt": b"mine", "model/plot.png": b"mine too"}
    for name, text in notes.items():
        (copy / name).write_bytes(text)
    old = visible(copy)
    (copy / "model/manifest.json").write_text("{")
    surrogate.save(run.model, copy, overwrite=True)
    assert visible(copy).keys() == {*notes, "model/manifest.json", "model/arrays.npz"}
    assert notes.items() <= visible(copy).items() != old.items()

    (copy / "model/manifest.json").write_text('{"name": "my app"}')
    with pytest.raises(InputError, match="not a saved surrogate"):
        surrogate.save(run.model, copy, overwrite=True)


def test_a_model_loads_from_any_path(run, tmp_path):
    awkward = tmp_path / "run[1] 10:30 *?#%20 {é}"
    awkward.mkdir()
    old = shutil.copytree(DATA / "surrogate-v2", awkward / "gs:")
    assert surrogate.load(old).model == "linear"
    surrogate.save(run, awkward / "gs:", overwrite=True)
    assert surrogate.load_run(awkward / "gs:").history == run.history
    assert {path.name for path in old.rglob("*")} == {"model", "manifest.json", "arrays.npz"}


def test_a_kill_leaves_the_checkpoint_or_the_model(run, tmp_path):
    directory = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "run")
    old, finish = visible(directory), surrogate.storage.Checkpoints(directory, {}, overwrite=False)
    remains = remains_of_kills(lambda: finish.finish(run), directory, tmp_path / "remains")
    new = visible(directory)
    assert {name.split("/")[0] for name in new} == {"model"}
    assert {visible(left) == new for left in remains} == {False, True}
    for left in remains:
        assert of_one_run(visible(left), old, new)
        with locked(left):
            assert visible(left) in (old, new)
            assert (left / "model").exists() == (visible(left) == new)  # or no run could resume
        assert not litter(left)


def test_a_second_run_is_refused_while_the_first_trains(run, tmp_path):
    def intrude(point):
        with ThreadPoolExecutor(1) as other, pytest.raises(InputError, match="Another run"):
            other.submit(surrogate.train, FEEDER, 256, directory=tmp_path, overwrite=True).result()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        surrogate.train(FEEDER, **SETTINGS, directory=tmp_path, on_progress=intrude)


@pytest.mark.parametrize("damage", ["truncate", "flip", "delete"])
def test_damaged_arrays_are_reported(copy, damage):
    path = copy / "model/arrays.npz"
    content = np.frombuffer(path.read_bytes(), np.uint8).copy()
    content[len(content) // 4 :: 97] ^= 1
    path.unlink()
    if damage != "delete":
        path.write_bytes(content[: 100 if damage == "truncate" else None].tobytes())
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
