"""Scenarios from CSV files."""

from ldfjax.io.scenarios.reader import Scenarios, read_scenarios

__all__ = ["Scenarios", "read_scenarios"]
