"""Compilation is most of the time here, so the tests share one small feeder and one run."""

import pytest

from ldfjax import surrogate
from tests.surrogate.cases import FEEDER, SETTINGS


@pytest.fixture(scope="session")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("surrogate")


@pytest.fixture(scope="session")
def run(directory):
    return surrogate.train(FEEDER, **SETTINGS, directory=directory)


@pytest.fixture(scope="session")
def model(run):
    return run.model


@pytest.fixture(scope="session")
def unseen():
    return surrogate.label(surrogate.unseen_scenarios(FEEDER, 256))
