"""What the tests of the feeder readers share."""

import warnings
from pathlib import Path

import numpy as np

from ldfjax import InputWarning

DATA = Path(__file__).parents[1] / "data"
CASES = DATA / "cases"
CLEAN = (CASES / "clean.m").read_text()
PUBLISHED = DATA / "published"
HELD = "ignore:.*Substation .* stays at its set point"  # most cases give theirs a range


def assert_same_feeder(actual, expected, rtol=0.0):
    assert actual.layout == expected.layout
    for name, value in expected.numbers().items():
        np.testing.assert_allclose(getattr(actual, name), value, rtol, err_msg=name, strict=True)


def with_notes(read, *arguments, **options):
    """What a reader returns, and the text of all its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = read(*arguments, **options)
    return result, "\n".join(str(w.message) for w in caught if w.category is InputWarning)


def write(folder, content, name="case.m"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
