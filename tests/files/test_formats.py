"""Stored files of every version keep opening, also after a format has grown."""

import dataclasses
import json
from pathlib import Path

import pytest

import ldfjax
from ldfjax.errors import InputError
from ldfjax.files import formats
from ldfjax.network.fields import FIELDS

DATA = Path(__file__).parents[1] / "data"
FORMATS = {name: kind for name, kind in vars(formats).items() if isinstance(kind, formats.Format)}


@pytest.fixture(scope="module")
def stored():
    """The paths of the stored files, by format and version."""
    found = {}
    for path in sorted(DATA.rglob("*.json")):
        document = json.loads(path.read_bytes())
        if isinstance(document, dict) and "format" in document:
            found.setdefault((document["format"], document.get("version")), []).append(path)
    return found


@pytest.mark.parametrize("kind", FORMATS.values(), ids=FORMATS)
def test_each_version_has_a_stored_file_that_reads_as_the_present_one(kind, stored):
    versions = [stored[kind.name, version] for version in range(1, kind.version + 1)]
    documents = [kind.read(path) for paths in versions for path in paths]
    assert {document["version"] for document in documents} == {kind.version}
    assert len({"model" in document for document in documents}) == 1


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "not in the format"),
        ({"format": "ldfjax-plan", "version": 1}, "not in the format"),
        ({"format": "ldfjax-results", "version": 99}, "version 99 .*Upgrade"),
        ({"format": "ldfjax-results", "version": True}, "version True"),
        ({"format": "ldfjax-results", "version": 1}, "damaged"),
    ],
)
def test_other_documents_are_refused(document, message):
    with pytest.raises(InputError, match=message):
        formats.RESULTS.upgrade(document)


def test_a_later_release_runs_every_migration_in_turn(monkeypatch):
    """Give feeders and sweeps a further version, and open the others."""

    def lower_the_ceiling(old):
        old["numbers"]["v_max"]["values"] = [1.05] * len(old["labels"]["bus_ids"])
        return old | {"checked": old["labels"]["gen_kinds"]}  # which version 2 brought

    for name, step in [("FEEDER", lower_the_ceiling), ("SWEEP", lambda old: old | {"seed": 7})]:
        kind = FORMATS[name]
        later = dataclasses.replace(kind, migrations=(*kind.migrations, step))
        monkeypatch.setattr(formats, name, later)
    for version in (1, 2, 3):
        store = ldfjax.sweep.load(DATA / f"sweep-v{version}")
        assert (store.manifest.seed, store.manifest.model) == (7, "linear")
        assert store.read()[0].v_max.tolist() == pytest.approx([1.05, 1.05])


def test_every_field_since_version_1_has_a_default_for_old_files():
    assert [*FIELDS][: len(formats.FIRST_NUMBERS)] == [*formats.FIRST_NUMBERS]  # hashed in order
    old = ldfjax.load(DATA / "sweep-v1/_feeder.json")
    for name in [*FIELDS][len(formats.FIRST_NUMBERS) :]:
        assert (getattr(old, name) == FIELDS[name].default).all()
        assert getattr(old, name).dtype == old.p_demand.dtype
