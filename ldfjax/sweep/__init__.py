"""Solving very many scenarios into a directory of Parquet files, and reading them back."""

from ldfjax.sweep.running import run
from ldfjax.sweep.store import Store, load

__all__ = ["Store", "load", "run"]
