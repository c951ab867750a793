"""Models of a branch: its equations, their derivatives, and their elimination."""

from ldfjax.solver.models.protocol import Model

__all__ = ["Model"]
