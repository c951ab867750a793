import gc

import jax.extend
import pytest

from ldfjax.network import programs
from tests.six_buses import six_buses


@pytest.mark.slow
def test_only_the_latest_programs_stay_in_memory():
    total = programs.compiled(lambda feeder: feeder.fixed_cost + len(feeder.bus_names[0]))

    def alive_after(lengths):
        for length in lengths:
            assert total(six_buses(bus_names=["x" * length] * 6)) == length
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    full = alive_after(range(programs.KEPT_PROGRAMS))
    assert alive_after(range(100, 110)) <= full
