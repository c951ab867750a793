from contextlib import closing

import numpy as np
import pytest

from ldfjax.pricing import running
from tests.six_buses import six_buses

TABLE = np.random.default_rng(0).normal(size=(11, 7))
CUTS = [4, 4, 9]  # the second chunk is empty


@pytest.mark.parametrize("weight_of_solved", [1.0, 0.0])
def test_a_mean_by_chunks_is_that_of_the_solved_scenarios(weight_of_solved):
    ok = np.arange(11) % 3 > 0
    weights = np.where(ok, weight_of_solved * np.arange(11), 1.0)
    mean, values = running.Mean(), np.where(ok[:, None], TABLE, np.nan)
    for rows in np.split(np.arange(11), CUTS):
        mean.add({"x": values[rows]}, ok[rows], weights[rows])
    expected = np.average(TABLE[ok], axis=0, weights=weights[ok] if weight_of_solved else None)
    np.testing.assert_allclose(mean.weighted()["x"], expected)


def test_a_sample_comes_back_in_blocks_of_columns(monkeypatch):
    monkeypatch.setattr(running, "_MOST_NUMBERS", 33)
    with closing(running.Sample()) as sample:
        for rows in np.split(TABLE, CUTS):
            sample.add(rows)
        blocks = list(sample.columns())
    assert [block.shape[1] for block in blocks] == [3, 3, 1]
    np.testing.assert_array_equal(np.hstack(blocks), TABLE)


def test_chunks_have_one_shape_and_come_back_without_their_padding(monkeypatch):
    monkeypatch.setattr(running, "BUSES_AT_A_TIME", 24)
    feeder, shapes = six_buses(p_demand=TABLE[:, :6]), []

    def demand(chunk):
        shapes.append(chunk.batch_shape)
        return chunk.p_demand

    for rows, chunk, found in running.in_chunks(demand, feeder):
        np.testing.assert_array_equal(found, TABLE[rows, :6])
        np.testing.assert_array_equal(chunk.p_demand, found)
    assert shapes == [(4,)] * 3 and rows == slice(8, 11)
