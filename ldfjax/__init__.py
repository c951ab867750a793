"""Optimal power flow on radial feeders (LinDistFlow) as a differentiable JAX layer."""

import importlib
from typing import Any

_HOMES = {
    "Feeder": "network",
    "InputError": "errors",
    "InputWarning": "errors",
    "Solution": "layer",
    "Status": "layer",
    "congestion_bounds": "pricing",
    "diagnose": "diagnosis",
    "load": "io",
    "marginal_costs": "pricing",
    "price_components": "pricing",
    "read_scenarios": "io.scenarios",
    "Scenarios": "io.scenarios",
    "to_frames": "io.results",
    "save_results": "io.results",
    "Diagnosis": "diagnosis",
    "sample_scenarios": "network",
    "save": "io",
    "solve": "layer",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"ldfjax.{_HOMES[name]}"), name)
    if name in ("parallel", "planning", "plots", "pricing", "surrogate", "sweep"):
        return importlib.import_module(f"ldfjax.{name}")
    raise AttributeError(f"module 'ldfjax' has no attribute {name!r}")
