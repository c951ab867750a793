import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ldfjax import InputError, surrogate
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


def test_a_model_of_version_1_still_gives_the_prices_worked_out_by_hand():
    model = surrogate.load(DATA / "surrogate-v1")
    prediction = model(batch(1.25))
    assert_allclose(prediction.price_p[0], [30, 30, 10, 80], atol=0.5)
    assert_allclose(prediction.cost[0], 81.5, rtol=0.003)


def test_a_checkpoint_of_version_1_still_resumes(tmp_path):
    directory, seen = shutil.copytree(DATA / "checkpoint-v1", tmp_path / "run"), []
    run = surrogate.train(
        FEEDER, 256, steps=300, hidden=[8], directory=directory, on_progress=seen.append
    )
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
        (lambda manifest: manifest.update(version=2), "format version 2"),
        (lambda manifest: manifest.update(format="other"), "does not hold an ldfjax surrogate"),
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
