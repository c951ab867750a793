"""Optimal power flow on radial feeders as a differentiable JAX layer."""

import importlib
from typing import TYPE_CHECKING

from ldfjax.solver.targets import processes as _processes  # noqa: F401  (it must see every fork)

if TYPE_CHECKING:
    from ldfjax import parallel, planning, plots, pricing, surrogate, sweep, torch  # noqa: F401
    from ldfjax.diagnosis import Diagnosis, diagnose
    from ldfjax.errors import InputError, InputWarning
    from ldfjax.io import (
        Scenarios,
        load,
        read_scenarios,
        read_storage,
        save,
        save_results,
        to_frames,
    )
    from ldfjax.layer import (
        PowerFlow,
        Schedule,
        Solution,
        Status,
        ThreePhaseFlow,
        ThreePhaseSolution,
        power_flow,
        project,
        schedule,
        solve,
    )
    from ldfjax.network import Feeder, Storage, ThreePhaseFeeder, sample_scenarios
    from ldfjax.network.curves import volt_var, volt_watt
    from ldfjax.pricing import congestion_bounds, marginal_costs, price_components

__all__ = [
    "Diagnosis",
    "Feeder",
    "InputError",
    "InputWarning",
    "PowerFlow",
    "Scenarios",
    "Schedule",
    "Solution",
    "Status",
    "Storage",
    "ThreePhaseFeeder",
    "ThreePhaseFlow",
    "ThreePhaseSolution",
    "congestion_bounds",
    "diagnose",
    "load",
    "marginal_costs",
    "power_flow",
    "price_components",
    "project",
    "read_scenarios",
    "read_storage",
    "sample_scenarios",
    "save",
    "save_results",
    "schedule",
    "solve",
    "to_frames",
    "volt_var",
    "volt_watt",
]

__version__ = "0.3.0"

# Each part is imported when it is first used, so `ldfjax --help` waits for no JAX, and a solve for
# no Flax, Matplotlib or Arrow.
# The homes of `__all__`:
_CORE = ("errors", "network", "network.curves", "layer", "io", "pricing", "diagnosis")
_MODULES = ("parallel", "planning", "plots", "pricing", "surrogate", "sweep")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]


if not TYPE_CHECKING:  # a type checker should still refuse a name that does not exist

    def __getattr__(name: str) -> object:
        if name in (*_MODULES, "torch"):  # `dir` leaves that out, since it needs PyTorch
            return importlib.import_module(f"ldfjax.{name}")
        for part in _CORE if name in __all__ else ():
            if found := getattr(importlib.import_module(f"ldfjax.{part}"), name, None):
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'ldfjax' has no attribute {name!r}")
