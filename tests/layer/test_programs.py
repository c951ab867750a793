"""Only the programs that were used last stay in memory."""

import gc
from functools import lru_cache

import jax
import jax.extend
import pytest

import ldfjax
from experiments.feeders import random_feeder
from ldfjax.layer import programs


@pytest.mark.slow
def test_the_programs_of_other_sizes_are_freed_with_their_derivatives(monkeypatch):
    monkeypatch.setattr(programs, "kept", lru_cache(1)(programs.kept.__wrapped__))

    def programs_after(buses):
        feeder = random_feeder(0, buses)
        jax.grad(lambda demand: ldfjax.solve(feeder.replace(p_demand=demand)).cost)(feeder.p_demand)
        gc.collect()
        alive = jax.extend.backend.get_backend().live_executables()
        return sum("ldfjax" in program.hlo_modules()[0].name for program in alive)

    first = programs_after(5)
    assert first > 0
    assert programs_after(6) <= first
