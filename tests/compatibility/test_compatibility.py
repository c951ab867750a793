"""A program written for an earlier release still runs. Each JSON file here records one release."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import ldfjax
from tests.compatibility import surface

RELEASES = sorted(Path(__file__).parent.glob("*.json"))


def split(signature):
    """The positional names in order, and every argument's default: None if it has none."""
    names = [word.partition("=")[0] for word in signature]
    defaults = {
        name: word.partition("=")[2] if "=" in word else None
        for name, word in zip(names, signature, strict=True)
        if not name.startswith("*")
    }
    positional = names[: next((i for i, name in enumerate(names) if name[0] == "*"), None)]
    return positional, defaults


def broken_calls(old, new):
    """Yield each way in which a call that fits the old signature does not fit the new one."""
    (old_order, old_defaults), (new_order, new_defaults) = split(old), split(new)
    if new_order[: len(old_order)] != old_order:
        yield f"takes {new_order} by position, not {old_order}"
    for name, default in old_defaults.items():
        if name not in new_defaults:
            yield f"has lost {name}"
        elif default not in (None, new_defaults[name]):
            yield f"has {name}={new_defaults[name]}, not {default}"
    if "**..." not in old:  # the keywords that it stood for have a test of their own
        for name in new_defaults.keys() - old_defaults.keys():
            if new_defaults[name] is None:
                yield f"now needs {name}"


def breaks(release):
    for path, old in release.items():
        try:
            if path.startswith("$"):
                new = surface.flags(path.split()[-1])
            else:
                new = surface.describe(surface.follow(path))
        except KeyError:
            yield f"{path} is gone"
            continue
        if isinstance(old, list) and isinstance(new, list):
            yield from (f"{path} {fault}" for fault in broken_calls(old, new))
        elif old not in (None, new):
            yield f"{path}: {old!r} has become {new!r}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_nothing_public_has_gone(release):
    faults = list(breaks(json.loads(release.read_text(encoding="utf-8"))))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "path, old, complaint",
    [
        ("ldfjax.optimise", None, "is gone"),
        ("ldfjax.gone.solve", None, "is gone"),
        ("ldfjax.Solution.angle", None, "is gone"),
        ("ldfjax.solve", ["feeder", "*", "solver='auto'"], "has lost solver"),
        ("ldfjax.solve", ["feeder", "backend='auto'"], "by position"),
        ("ldfjax.solve", ["feeder", "*", "smoothing=0.5"], "has smoothing=0.0, not 0.5"),
        ("ldfjax.sample_scenarios", ["feeder"], "now needs count"),
        ("ldfjax.Status.OK", 1, "has become 0"),
        ("ldfjax.pricing.Binding", "unpacks into lines", "has become"),
        ("$ ldfjax prices", ["argument 1", "*", "--loud=False"], "has lost --loud"),
        ("$ ldfjax optimise", ["*"], "is gone"),
    ],
)
def test_each_kind_of_break_is_noticed(path, old, complaint):
    (fault,) = breaks({path: old})
    assert complaint in fault


@pytest.mark.parametrize("name", ["parallel", "planning", "plots", "pricing", "surrogate", "sweep"])
def test_subpackages_need_no_import_of_their_own(name, monkeypatch):
    monkeypatch.delitem(vars(ldfjax), name, raising=False)
    assert getattr(ldfjax, name).__name__ == f"ldfjax.{name}"


LABELS = dict(
    bus_ids=(1, 2), bus_names=("grid", "farm"), slack_bus=1,
    branch_from=(1,), branch_to=(2,), branch_ids=("line",), branch_names=("cable",),
    gen_bus=(1,), gen_ids=("import",), gen_names=("supplier",),
)  # fmt: skip
NUMBERS = dict(
    p_demand=0.5, q_demand=0.25, v_min=0.8, v_max=1.2, r=0.01, x=0.02, flow_limit=4.0, tap=1.01,
    gen_cost=50.0, gen_cost_quadratic=1.0, reactive_cost=2.0, reactive_cost_quadratic=3.0,
    p_min=-5.0, p_max=6.0, q_min=-7.0, q_max=8.0, v_slack=1.02, fixed_cost=9.0, base_mva=10.0,
)  # fmt: skip


def test_the_documented_fields_are_still_keywords():
    feeder = ldfjax.Feeder.build(**LABELS, **NUMBERS)
    assert {name: getattr(feeder, name) for name in LABELS} == LABELS
    for changed in (feeder, feeder.replace(**LABELS, **NUMBERS), feeder.edit(**NUMBERS)):
        assert all(np.all(getattr(changed, name) == value) for name, value in NUMBERS.items())


def test_constraints_still_get_the_documented_variables():
    sizes = dict(p_gen=1, q_gen=1, p_flow=1, q_flow=1, squared_voltage=2)
    found = {}

    def constraints(x):
        found.update({name: getattr(x, name).size for name in sizes})
        return [cp.sum(x.p_gen) <= 100]

    feeder = ldfjax.Feeder.build(**LABELS, **NUMBERS)
    assert ldfjax.solve(feeder, backend="cvxpylayers", constraints=constraints).ok
    assert found == sizes


def test_the_parts_of_a_linear_price_still_unpack_as_three():
    feeder = ldfjax.Feeder.build(**LABELS, **NUMBERS)
    solution = ldfjax.solve(feeder)
    energy, congestion, voltage = ldfjax.price_components(feeder, solution).p
    np.testing.assert_allclose(energy + congestion + voltage, solution.price_p, rtol=1e-6)
