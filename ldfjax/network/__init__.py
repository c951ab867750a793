"""The feeder and its batteries, its tree and its physics."""

from ldfjax.network.feeder import Feeder
from ldfjax.network.sampling import sample_scenarios
from ldfjax.network.storage import Storage
from ldfjax.network.three_phase.feeder import ThreePhaseFeeder

__all__ = ["Feeder", "Storage", "ThreePhaseFeeder", "sample_scenarios"]
