"""Optimal power flow on radial feeders (LinDistFlow) as a differentiable JAX layer."""

import importlib
from types import ModuleType

from ldfjax.diagnosis import Diagnosis, diagnose
from ldfjax.errors import InputError, InputWarning
from ldfjax.io import Scenarios, load, read_scenarios, save, save_results, to_frames
from ldfjax.layer import Solution, Status, solve
from ldfjax.network import Feeder, sample_scenarios
from ldfjax.pricing import congestion_bounds, marginal_costs, price_components

__all__ = [
    "Diagnosis",
    "Feeder",
    "InputError",
    "InputWarning",
    "Scenarios",
    "Solution",
    "Status",
    "congestion_bounds",
    "diagnose",
    "load",
    "marginal_costs",
    "price_components",
    "read_scenarios",
    "sample_scenarios",
    "save",
    "save_results",
    "solve",
    "to_frames",
]


def __getattr__(name: str) -> ModuleType:
    """Import the parts that need Flax, Matplotlib or Arrow only when they are first used."""
    if name in ("parallel", "planning", "plots", "surrogate", "sweep"):
        return importlib.import_module(f"ldfjax.{name}")
    raise AttributeError(f"module 'ldfjax' has no attribute {name!r}")
