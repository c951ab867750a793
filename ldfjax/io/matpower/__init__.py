"""MATPOWER cases: .m files, .mat files and dicts of tables."""

from ldfjax.io.matpower.case import draft_case
from ldfjax.io.matpower.files import read_case

__all__ = ["draft_case", "read_case"]
