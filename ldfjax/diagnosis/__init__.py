"""Why a feeder or a horizon is infeasible, and the least that its limits must move."""

from ldfjax.diagnosis.diagnosing import diagnose, diagnose_schedule
from ldfjax.diagnosis.moves import Move
from ldfjax.diagnosis.report import Diagnosis

__all__ = ["Diagnosis", "Move", "diagnose", "diagnose_schedule"]
