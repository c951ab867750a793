"""The feeder, its tree and its validation."""

from ldfjax.network.feeder import Feeder
from ldfjax.network.sampling import sample_scenarios

__all__ = ["Feeder", "sample_scenarios"]
