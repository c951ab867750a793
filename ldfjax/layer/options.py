"""The arguments that the layer's functions share, checked and made static."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, cast, get_args

import jax
import numpy as np
from jaxtyping import ArrayLike

from ldfjax.errors import InputError
from ldfjax.network import Feeder, shedding
from ldfjax.network.arrays import is_concrete
from ldfjax.network.fields import VOLTAGE_SHARES
from ldfjax.network.three_phase.feeder import refuse_three_phases
from ldfjax.solver import models
from ldfjax.solver.models import distflow, lindistflow
from ldfjax.solver.packing import Method
from ldfjax.solver.targets.processes import refuse_after_fork

Backend = Literal["auto", "cpu", "cuda", "xla", "cvxpylayers"]
Model = Literal["linear", "ac"]

MODELS: dict[str, models.Model] = {"linear": lindistflow, "ac": distflow}
_ANY_LEVEL_SIZE = 8


class Options(NamedTuple):
    """All that a program depends on, besides the shapes of its arrays."""

    model: Model
    backend: str
    max_iterations: int
    level_size: int
    exact: bool  # whether smoothing is known to be zero
    one_substation: bool  # so that `v_slack` has no axis of its own
    soft_limits: tuple[str, ...]
    # Each of these is false only if the feeder is known to have none, which makes a smaller program
    has_taps: bool
    has_shedding: bool
    has_tied_offers: bool
    has_voltage_dependent_demand: bool
    has_charging: bool
    has_current_ratings: bool

    @property
    def equations(self) -> models.Model:
        return MODELS[self.model]

    def method(self, inverters: int = 0, periods: int = 1) -> Method:
        leaves = 0 if self.soft_limits else inverters  # which gauges would follow
        sizes = self.level_size * periods, leaves * periods
        extras = self.has_voltage_dependent_demand, self.has_charging, self.has_current_ratings
        return Method(self.equations, self.backend, self.max_iterations, *sizes, not any(extras))


class HasFeeder(Protocol):
    """What `read_scenarios` returns, as far as the layer needs to know."""

    @property
    def feeder(self) -> Feeder: ...
    def hours(self) -> Any: ...


def feeder_of(given: Feeder | HasFeeder) -> Feeder:
    return getattr(given, "feeder", cast(Feeder, given))


def check_options(
    caller: str,
    feeder: Feeder,
    model: Model,
    backend: Backend,
    smoothing: ArrayLike = 0.0,
    max_iterations: int = 500,
) -> Options:
    refuse_after_fork()
    refuse_three_phases(caller, feeder)
    if not isinstance(feeder, Feeder):
        raise InputError(
            f"{caller} needs a Feeder, not a {type(feeder).__name__}. Use ldfjax.load."
        )
    if model not in get_args(Model):
        raise InputError(f'model must be "linear" or "ac", not {model!r}.')
    if backend not in get_args(Backend):
        raise InputError(
            f'backend must be "auto", "cpu", "cuda", "xla" or "cvxpylayers", not {backend!r}.'
        )
    if backend == "cvxpylayers" and caller != "solve":
        raise InputError(f'{caller} has no "cvxpylayers" back end. Use backend="auto".')
    check_iteration(smoothing, max_iterations)
    sheds, is_ac = bool(feeder.layout.is_shedding.any()), MODELS[model].HAS_LOSSES
    follows_voltage = is_ac and _may_be_used(feeder, *VOLTAGE_SHARES)
    if sheds and follows_voltage:
        shedding.refuse_voltage_dependent(feeder)
    return Options(
        model,
        backend,
        int(max_iterations),
        _level_size(feeder, backend),
        exact=not may_hold(smoothing, lambda value: value > 0),
        has_taps=may_hold(feeder.tap, lambda tap: np.count_nonzero(tap != 1)),
        soft_limits=feeder.layout.soft_limits,
        has_shedding=sheds,
        has_tied_offers=sheds or _may_be_used(feeder, "q_per_p"),
        has_voltage_dependent_demand=follows_voltage,
        has_charging=is_ac and _may_be_used(feeder, "charging_p", "charging_q"),
        has_current_ratings=is_ac and bool(feeder.layout.is_current_rated.any()),
        one_substation=not isinstance(feeder.slack_bus, tuple),
    )


def check_iteration(smoothing: ArrayLike, max_iterations: int) -> None:
    if not (isinstance(max_iterations, int | np.integer) and max_iterations > 0):
        raise InputError(f"max_iterations must be a positive integer, not {max_iterations!r}.")
    if np.ndim(smoothing) or not may_hold(smoothing, lambda value: 0 <= value < np.inf):
        raise InputError(f"smoothing must be one finite number, zero or more, not {smoothing}.")


def may_hold(value: ArrayLike, test: Callable[[Any], Any]) -> bool:
    """Whether a value passes a test, or is traced and so might."""
    if isinstance(value, float):  # one small solve feels each conversion
        return bool(test(value))
    return not is_concrete(value) or bool(test(np.asarray(value)))


def has_losses(model: str) -> bool:
    """Whether a model's branches lose power, so that their two ends differ."""
    return MODELS[model].HAS_LOSSES


def _may_be_used(feeder: Feeder, *names: str) -> bool:
    return any(may_hold(getattr(feeder, name), np.count_nonzero) for name in names)


def _level_size(feeder: Feeder, backend: str) -> int:
    """The tree's mean level as a power of 2. Only the xla driver needs a program for each."""
    if backend in ("cpu", "cuda") or (backend == "auto" and jax.default_backend() == "cpu"):
        return _ANY_LEVEL_SIZE
    mean = -(-len(feeder.branch_ids) // max(int(feeder.tree.depth.max()), 1))
    return 1 << max(mean - 1, 0).bit_length()
