"""Why a feeder is infeasible, and the least that its limits must move."""

from ldfjax.diagnosis.moves import Move
from ldfjax.diagnosis.report import Diagnosis
from ldfjax.diagnosis.search import diagnose

__all__ = ["Diagnosis", "Move", "diagnose"]
