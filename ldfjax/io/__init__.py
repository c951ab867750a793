"""Reading and writing feeders, scenarios and results. It knows nothing of solving."""

from ldfjax.io.feeders import load
from ldfjax.io.results import save_results, to_frames
from ldfjax.io.saved import save
from ldfjax.io.scenarios import Scenarios, read_scenarios
from ldfjax.io.storage import read_storage

__all__ = [
    "Scenarios",
    "load",
    "read_scenarios",
    "read_storage",
    "save",
    "save_results",
    "to_frames",
]
