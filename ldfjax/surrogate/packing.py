"""A run as JSON and named arrays, and back. Nothing that is read is ever imported or run."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx

from ldfjax.errors import InputError, listing
from ldfjax.files import old_feeders
from ldfjax.network import Feeder
from ldfjax.surrogate.bundle import Arrays
from ldfjax.surrogate.calibration import MOST_SCENARIOS, Calibration, uncalibrated
from ldfjax.surrogate.checks import recalibration
from ldfjax.surrogate.data import with_rows
from ldfjax.surrogate.examples import ALWAYS_INPUTS, single_precision
from ldfjax.surrogate.model import (
    BUILT_IN,
    Surrogate,
    Task,
    calibration_of,
    require_module,
    scope_of,
    task_of,
    with_calibration,
)
from ldfjax.surrogate.network.basis import Basis, Design
from ldfjax.surrogate.network.primal_dual import PrimalDual
from ldfjax.surrogate.old_networks import Bands, Version1, Version2, Wiring
from ldfjax.surrogate.protocol import Network
from ldfjax.surrogate.scope import Scope, price_weights
from ldfjax.surrogate.zones import Zones

_RECORD = "scenarios", "infeasible", "seed"
_CHECKS, _OLD_COUNT = "residuals", "checks.scenarios"  # 0.2 had thresholds of another measure
_BANDS = "calibration"  # their name since version 1


class Progress(NamedTuple):
    """A point of a learning curve.

    Attributes:
        steps: the steps of descent so far.
        seconds: the time so far, over all sittings.
        done: the share of the budget that is used.
        training_error, validation_error: the `price_error` of some training scenarios, and of the
            validation scenarios.
    """

    steps: int
    seconds: float
    done: float
    training_error: float
    validation_error: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """A model, with the record of its training.

    Attributes:
        model: the trained surrogate.
        history: the learning curve, from before the first step to after the last.
        scenarios: how many distinct training scenarios were labelled.
        infeasible: how many of those had no solution, and were left out.
        seed: the seed of the run.
        test: the user's scenarios that were held out for testing, if there were any. They are saved
            beside the model, and are None if it came without them.
    """

    model: Surrogate
    history: tuple[Progress, ...] = ()
    scenarios: int = 0
    infeasible: int = 0
    seed: int = 0
    test: Feeder | None = None

    def __repr__(self) -> str:
        steps = self.history[-1].steps if self.history else 0
        return f"Run({self.model.feeder.layout!r}, {steps} steps, {self.scenarios} scenarios)"


def name_of(network: Network) -> str:
    return BUILT_IN.get(type(network), f"your own {type(network).__name__}")


def pack(run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    """All but its test scenarios, which are the user's own and no part of a model."""
    model = run.model
    content = {
        "labels": model.feeder.layout.labels(),
        "network": name_of(model.network),
        "shunts_in_demand": False,
        "held_out": None,
        **vars(task_of(model)),
        **{name: getattr(run, name) for name in _RECORD},
    }
    groups = {
        "feeder": model.feeder.numbers(),
        "scope": scope_of(model),
        _CHECKS: calibration_of(model),
        "weights": _state(model.network),
        "history": np.array(run.history, float).reshape(-1, len(Progress._fields)),
    }
    network: Any = model.network
    if type(network) in BUILT_IN:
        design = network.design
        content |= {"lines": design.zones.lines, "buses": design.buses, "hidden": design.hidden}
        if isinstance(network, PrimalDual):
            groups["basis"], network = network.basis.get_value(), network.merit
        if isinstance(network, Version1):
            groups[_BANDS] = network.bands.get_value()
    return content, {_name(path): _plain(leaf) for path, leaf in jax.tree.leaves_with_path(groups)}


def unpack(content: Mapping[str, Any], arrays: Arrays, network: Network | None) -> Run:
    """`network` lends its code to the weights of a network that is not built in."""
    content = {name: tuple(x) if isinstance(x, list) else x for name, x in content.items()}
    history = tuple(Progress(int(steps), *rest) for steps, *rest in arrays.pop("history").tolist())
    feeder, test = stored_feeder(content, arrays), stored_test(content, arrays)
    arrays = jax.device_put(arrays)
    task = Task(**{field.name: content[field.name] for field in dataclasses.fields(Task)})
    if content["network"] in BUILT_IN.values():
        if network is not None:
            raise InputError("This surrogate has the built-in network, so leave out `network`.")
        network = _built_in(content, arrays, feeder)
    elif network is None:
        raise InputError(
            f"This surrogate's network is {content['network']!r:.80}, whose code a file never "
            "holds. In Python, pass one built like it: surrogate.load(directory, network=...)."
        )

    if "scope.lines" not in arrays:  # up to version 2, only a built-in network knew them
        sizes = {"lines": len(feeder.branch_ids), "buses": len(feeder.bus_ids)}
        watched = {f"scope.{n}": np.array(content.get(n, range(k)), "i") for n, k in sizes.items()}
        arrays |= jax.device_put(watched)
    is_old = "scope.price" not in arrays
    scope = (
        _scope_of_version_1(network, arrays, feeder) if is_old else _read(Scope, arrays, "scope")
    )
    model = Surrogate(feeder, task, scope, require_module(network))
    model.network = _restored(network, group(arrays, "weights"))
    run = Run(model=model, history=history, **{name: content[name] for name in _RECORD})
    run = with_test(run, test or None)
    if group(arrays, _CHECKS):
        model = with_calibration(model, _read(Calibration, arrays, _CHECKS))
    elif _OLD_COUNT in arrays:
        count = int(np.clip(arrays[_OLD_COUNT], 1, MOST_SCENARIOS))
        migration = cache(partial(recalibration, model, run.test, count))
        model = with_calibration(model, uncalibrated(), migration)
    return dataclasses.replace(run, model=model)


def with_test(run: Run, rows: Mapping[str, Any] | None) -> Run:
    """The run, with these scenarios of its model's feeder as those that were held out."""
    test = None if rows is None else with_rows(run.model.feeder, jax.device_put(dict(rows)))
    return dataclasses.replace(run, test=test)


def stored_feeder(content: Mapping[str, Any], arrays: Arrays) -> Feeder:
    numbers = group(arrays, "feeder")
    return Feeder.build(**content["labels"], **_upgraded(content, numbers, numbers))


def stored_test(content: Mapping[str, Any], arrays: Arrays) -> Arrays:
    """The user's test scenarios, which a model held up to version 2."""
    test = group(arrays, "test")
    return test and _upgraded(content, group(arrays, "feeder") | test, test)


def _upgraded(content: Mapping[str, Any], numbers: Arrays, wanted: Arrays) -> dict[str, Any]:
    if content["shunts_in_demand"]:
        numbers = numbers | old_feeders.upgraded(content["labels"], numbers)
    return {name: numbers[name] for name in wanted}


def group(arrays: Arrays, prefix: str) -> dict[str, Any]:
    start = f"{prefix}."
    return {name.removeprefix(start): x for name, x in arrays.items() if name.startswith(start)}


def _built_in(content: Mapping[str, Any], arrays: Arrays, feeder: Feeder) -> Any:
    zones = Zones(feeder.layout, content["lines"])
    design = Design(zones, *(content[n] for n in ("buses", "inputs", "hidden", "shed_price")))
    if content["network"] == BUILT_IN[PrimalDual]:
        return PrimalDual(design, _read(Basis, arrays, "basis"))
    merit = None
    if group(arrays, _BANDS):
        bands = _read(Bands, arrays, _BANDS)
        merit = Version1(design, bands._replace(wiring=Wiring(**bands.wiring)))
    if content["network"] == BUILT_IN[Version1]:
        return merit
    return Version2(design, _read(Basis, arrays, "basis"), merit)


def _scope_of_version_1(network: Any, arrays: Arrays, feeder: Feeder) -> Scope:
    """It learned no derivative but those by demand, ratings and voltage limits."""
    bands = network.bands.get_value()
    low, high = (group(arrays, f"{_BANDS}.{side}") for side in ("low", "high"))
    varied = {name: name in ALWAYS_INPUTS for name in network.design.inputs}
    weights = price_weights(jax.device_get(feeder), float(bands.price))
    power, below = np.max(np.asarray(bands.spread["below"])), network.design.zones.below.astype("f")
    numbers: tuple[Any, ...] = bands.price, power, bands.ample, below, low, high, varied, weights
    numbers += arrays["scope.lines"], arrays["scope.buses"]
    return Scope(*single_precision(numbers))


def _state(network: Any) -> nnx.State:
    """A built-in network is made from its constants, so those are stored apart."""
    return nnx.state(network, nnx.Param if type(network) in BUILT_IN else ...)


def _restored(network: Any, stored: Mapping[str, Any]) -> Any:
    """A copy of the network with the stored state."""
    state = _state(network)
    shapes = {_name(path): np.shape(_plain(x)) for path, x in jax.tree.leaves_with_path(state)}
    theirs = {name: x.shape for name, x in stored.items()}
    if other := sorted(name for name in shapes | theirs if shapes.get(name) != theirs.get(name)):
        raise InputError(
            f"The network differs from the saved one in {listing([repr(x) for x in other])}. "
            "Build it with the arguments that it was trained with."
        )

    def restore(path: Any, leaf: Any) -> Any:
        value = stored[_name(path)]
        if _is_key(leaf):
            return jax.random.wrap_key_data(value, impl=jax.random.key_impl(leaf))
        return value

    copy = nnx.clone(network)
    nnx.update(copy, jax.tree.map_with_path(restore, state))
    return copy


def _read(kind: Any, arrays: Arrays, prefix: str) -> Any:
    """A named tuple of arrays and of dictionaries of arrays."""
    names = (f"{prefix}.{name}" for name in kind._fields)
    return kind(*(arrays.get(name, group(arrays, name)) for name in names))


def _name(path: Any) -> str:
    steps = tuple(key for key in path if key != jax.tree_util.GetAttrKey("value"))  # a variable's
    return jax.tree_util.keystr(steps, simple=True, separator=".")


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _plain(leaf: Any) -> Any:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf
