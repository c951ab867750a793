"""The layer as autograd functions of PyTorch."""

import dataclasses
import importlib
import sys

import jax
import numpy as np
import pytest

import ldfjax
from tests.chain import chain, smooth_chain

pytestmark = pytest.mark.slow

MODELS = ["linear", "ac"]
DEMAND = [0.0, 1.0, 0.4, 0.1]


@pytest.fixture
def torch():
    """PyTorch, in a program that has left JAX in float32."""
    module = pytest.importorskip("torch")
    importlib.import_module("ldfjax.torch")
    with jax.enable_x64(False):
        yield module


@pytest.fixture
def variable(torch):
    return lambda values: torch.tensor(values, dtype=torch.float64, requires_grad=True)


def prices(p_demand):
    return ldfjax.torch.solve(smooth_chain(), p_demand=p_demand).price_p


def test_without_pytorch_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "ldfjax.torch", raising=False)
    with pytest.raises(ImportError, match=r"ldfjax\[torch\]"):
        importlib.import_module("ldfjax.torch")


def test_the_fields_are_those_of_jax(torch, variable):
    found = ldfjax.torch.solve(smooth_chain(), p_demand=variable(DEMAND), model="ac")
    expected = ldfjax.solve(smooth_chain(), model="ac")
    assert found.model == "ac" and found.ok.dtype == torch.bool
    assert found.price_p.dtype == torch.float64 and found.price_p.is_cpu
    for name in {field.name for field in dataclasses.fields(found)} - {"model", "iterations"}:
        np.testing.assert_allclose(
            getattr(found, name).detach(), getattr(expected, name), atol=1e-3
        )


@pytest.mark.parametrize("model", MODELS)
def test_gradcheck_of_solve(torch, variable, model):
    def outputs(p_demand, gen_cost, r):
        fields = dict(p_demand=p_demand, gen_cost=gen_cost, r=r)
        solution = ldfjax.torch.solve(smooth_chain(), model=model, **fields)
        return solution.cost, solution.p_gen, solution.price_p

    inputs = variable(DEMAND), variable([50.0, 30.0, 10.0]), variable(0.01)
    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.parametrize("model", MODELS)
def test_gradcheck_of_schedule(torch, variable, model):
    battery = ldfjax.Storage.build(bus=[1], power=0.5, energy=0.4, efficiency=0.95)

    def outputs(gen_cost, energy, hours):
        fields = dict(gen_cost=gen_cost, energy=energy, hours=hours)
        plan = ldfjax.torch.schedule(smooth_chain(), battery, model=model, **fields)
        return plan.cost, plan.charge, plan.price_p[:, 1]

    inputs = variable([[40.0, 30.0, 10.0], [70.0, 30.0, 10.0]]), variable(0.4), variable([1, 0.5])
    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.parametrize("model", MODELS)
def test_gradcheck_of_power_flow_and_project(torch, variable, model):
    def outputs(p_gen, q_gen, p_demand):
        keywords = dict(p_gen=p_gen, q_gen=q_gen, p_demand=p_demand, model=model)
        state = ldfjax.torch.power_flow(smooth_chain(), **keywords)
        safe = ldfjax.torch.project(smooth_chain(), **keywords)
        return state.voltage, state.flow_violation, safe.p_gen

    inputs = variable([0.0, 0.3, 0.9]), variable([0.0, 0.1, 0.2]), variable(DEMAND)
    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # within forward mode
def test_second_order_forward_mode_and_transforms(torch, variable):
    demand = variable(DEMAND)
    assert torch.autograd.gradgradcheck(prices, demand, fast_mode=True)
    jacobian = torch.autograd.functional.jacobian(prices, demand)
    assert jacobian.max() > 1
    torch.testing.assert_close(torch.func.jacrev(prices)(demand), jacobian)
    torch.testing.assert_close(torch.func.jacfwd(prices)(demand), jacobian)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # the compiler means to hide it
def test_within_a_compiled_function(torch, variable):
    feeder = smooth_chain()

    @torch.compile(backend="eager")
    def doubled(p_demand):
        return 2 * ldfjax.torch.solve(feeder, p_demand=p_demand).price_p

    demand = variable(DEMAND)
    torch.testing.assert_close(doubled(demand), 2 * prices(demand))


def test_float64_keeps_digits_that_float32_lacks(torch, variable):
    demand = variable([0.0, 1 + 1e-12, 0.0, 0.0])
    idle = np.zeros(3)
    state = ldfjax.torch.power_flow(chain(), idle, idle, model="linear", p_demand=demand)
    assert state.p_gen[0].item() - 1 == pytest.approx(1e-12, rel=1e-2, abs=0)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "int64"])
def test_other_types_give_float32(torch, dtype):
    demand = torch.tensor([0, 1, 0, 0], dtype=getattr(torch, dtype))
    cost = ldfjax.torch.solve(chain(), p_demand=demand).cost
    assert cost.dtype == torch.float32 and cost.item() == pytest.approx(10)


def test_no_grad_records_nothing(torch, variable):
    with torch.no_grad():
        assert not prices(variable(DEMAND)).requires_grad
    with torch.inference_mode():
        assert not prices(torch.tensor(DEMAND)).requires_grad


def test_views_and_a_failed_scenario(torch, variable):
    table = variable([[0.0, 0.0], [1.0, 9.0], [0.0, 0.0], [0.0, 0.0]])
    rating = variable([2.0])
    solution = ldfjax.torch.solve(chain(), p_demand=table.T, flow_limit=rating.expand(2, 3))
    assert solution.ok.tolist() == [True, False]
    solution.cost[solution.ok].sum().backward()
    np.testing.assert_allclose(table.grad.T, [[10] * 4, [0] * 4], atol=1e-6)
    np.testing.assert_allclose(rating.grad, 0, atol=1e-6)


def test_an_input_changed_in_place_is_refused(torch, variable):
    demand = variable(DEMAND)
    total = prices(demand).sum()
    with torch.no_grad():
        demand *= 2
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()


def test_results_changed_in_place_reach_nothing_else(torch, variable):
    feeder, p_gen = smooth_chain(), variable([0.0, 0.3, 0.9])

    def gradient(spoil):
        state = ldfjax.torch.power_flow(feeder, p_gen, np.zeros(3), model="ac")
        total = state.voltage.sum()
        for tensor in jax.tree.leaves(state) if spoil else ():
            tensor.detach().fill_(7)
        return torch.autograd.grad(total, p_gen)

    torch.testing.assert_close(gradient(False), gradient(True), rtol=0, atol=0)
    assert p_gen.tolist() == [0.0, 0.3, 0.9]


def test_memory_is_shared_but_never_between_two_tensors(torch):
    given, pointers = torch.ones(64), []

    def function(array):
        doubled = 2 * array
        pointers.extend(x.unsafe_buffer_pointer() for x in (array, doubled))
        return [array, doubled, doubled]

    same, doubled, again = ldfjax.torch._apply(jax.tree_util.Partial(function), [given])
    assert pointers == [given.data_ptr(), doubled.data_ptr()]
    assert same.data_ptr() not in pointers and again.data_ptr() not in pointers


def test_a_second_step_compiles_nothing(variable, compilations):
    prices(variable(DEMAND)).sum().backward()
    compilations.clear()
    prices(variable([0.0, 1.1, 0.4, 0.1])).sum().backward()
    assert not compilations


def test_a_misspelt_field_is_named(torch):
    with pytest.raises(TypeError, match="p_demnd"):
        ldfjax.torch.solve(chain(), p_demnd=torch.zeros(4))


@pytest.mark.parametrize(
    ("jax_has", "given", "backend", "expected"),
    [
        ("gpu", "cuda:1", "auto", "cuda:1"),
        ("gpu", "cpu", "auto", "cpu"),
        ("gpu", "cpu", "cuda", "cuda"),
        ("cpu", "cuda:0", "auto", "cpu"),
        ("cpu", "mps", "auto", "cpu"),
    ],
)
def test_tensors_stay_on_a_gpu_that_jax_has(jax_has, given, backend, expected, torch, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: jax_has)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert ldfjax.torch._shared_device(torch.device(given), backend) == torch.device(expected)
