"""What the tests of the feeder readers share."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "data"
CASES = DATA / "cases"
CLEAN = (CASES / "clean.m").read_text()


def assert_same_feeder(actual, expected, rtol=0.0):
    assert actual.layout == expected.layout
    for name, value in expected.numbers().items():
        np.testing.assert_allclose(getattr(actual, name), value, rtol, err_msg=name, strict=True)


def write(folder, content, name="case.m"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
