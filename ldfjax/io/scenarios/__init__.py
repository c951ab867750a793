"""Scenarios from tables: our own, and those that markets, meters and weather models export."""

from ldfjax.io.scenarios.reader import Scenarios, read_scenarios

__all__ = ["Scenarios", "read_scenarios"]
