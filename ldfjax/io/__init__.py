"""Reading and writing feeders, scenarios and results. It knows nothing of solving."""

from ldfjax.io.feeders import load

__all__ = ["load"]
