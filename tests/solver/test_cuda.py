"""backend="cuda" without a GPU: its very PTX runs in an emulator, which checks every access."""

import logging
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ldfjax
from experiments.gpu import __main__ as command
from experiments.gpu import cases, traffic
from experiments.gpu.emulation import emulated_gpu
from experiments.reliability.instances import PARTS, draw
from experiments.reliability.verdicts import LAPSES, LIES, trial
from ldfjax import parallel
from ldfjax.solver.targets import choice, compiling
from ldfjax.solver.targets.cuda import bridge, kernels
from ldfjax.solver.targets.recipes import ALL_RECIPES
from tests.chain import smooth_chain
from tests.phases.scripts import tangle

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not kernels.IS_SUPPORTED, reason="this Numba is too old for CUDA"),
]
POWER_FLOW = ALL_RECIPES[-1]


@pytest.fixture(scope="module")
def gpu():
    with emulated_gpu() as launches:
        yield launches


@pytest.fixture
def launches(gpu):
    gpu.clear()
    return gpu


def demands(*batch):
    levels = np.linspace(0.8, 1.2, np.prod(batch)).reshape(*batch, 1)
    return levels * np.asarray(smooth_chain().p_demand)


def prices(p_demand, backend="cuda"):
    return ldfjax.solve(smooth_chain().replace(p_demand=p_demand), backend=backend).price_p


def voltages(p_demand, backend="cuda"):
    scenarios = smooth_chain().replace(p_demand=p_demand)
    return np.asarray(ldfjax.power_flow(scenarios, 0.1, 0.0, backend=backend).voltage)


@pytest.mark.parametrize("recipe", ALL_RECIPES, ids=str)
def test_a_kernel_matches_the_cpus(recipe, launches):
    choice.self_test.run(recipe)
    assert [launch.name for launch in launches] == [f"ldfjax_{recipe}"]


@pytest.mark.skipif(not traffic.find_ptxas(), reason="NVIDIA's assembler is not installed")
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("recipe", ALL_RECIPES, ids=str)
def test_nvidias_assembler_takes_it(recipe, architecture):
    text = kernels.ptx(recipe, bridge.WARP)
    assert ".extern" not in text  # the driver would have nothing to link it to
    registers, _ = traffic.assemble(text, architecture)
    assert registers > 0


@pytest.mark.parametrize(
    "case",
    [*cases.CHECKED, cases.TIMED[1], cases.TIMED[-1]],
    ids=lambda case: f"{case.call}, {case.model}",
)
def test_a_call_and_its_gradient_match_the_cpus(case, launches):
    inputs = case.inputs(6)
    found, expected = (jax.device_get(case.program(route)(inputs)) for route in ("cuda", "cpu"))
    assert np.mean(expected.status == ldfjax.Status.OK) > 0.5
    assert cases.count_differing(found, expected) == 0
    assert len(launches) >= 2


@pytest.mark.parametrize(
    ("part", "size", "buses"),
    [("linear", 6, 14), ("ac", 2, 9), ("linear-horizons", 1, 5), ("ac-horizons", 1, 5)],
)
def test_every_trap_of_the_campaign_is_survived(part, size, buses, launches):
    part = PARTS[part]
    plan = part.plans[0]._replace(buses=buses, generators=buses // 5 + 2)
    part = part._replace(plans=(plan,), size=size, smoothed=0.25 * (size > 1))
    for number in range(len(part.traps)):
        for way, verdicts in trial(draw(0, part, number), "cuda", differentiate=False).items():
            assert not set(verdicts.names) & {*LIES, *LAPSES}, (part.trap_of(number), way)
    assert len(launches) >= len(part.traps)


def test_a_three_phase_flow_with_its_controls_and_its_gradient_match_the_cpus(launches):
    feeder = ldfjax.load("suburb")

    def total(p_demand, backend):
        flow = ldfjax.power_flow(feeder.replace(p_demand=p_demand), backend=backend)
        return flow.voltage.sum(), flow

    demand = np.array([[0.3], [1.0], [1.3]]) * feeder.p_demand
    found, expected = (jax.grad(total, has_aux=True)(demand, route) for route in ("cuda", "cpu"))
    jax.tree.map(partial(assert_allclose, rtol=1e-6, atol=1e-8), found, expected)
    assert expected[1].ok.all()
    assert np.ptp(expected[1].tap, axis=0).any()
    assert len(launches) == 2


def test_a_three_phase_optimum_and_its_gradient_match_the_cpus(launches):
    feeder = tangle()

    def total(p_demand, backend):
        found = ldfjax.solve(feeder.replace(p_demand=p_demand), backend=backend)
        return found.q_gen.sum(), (found.ok, found.p_gen, found.price_p, found.flow_price)

    demand = np.array([[0.8], [1.0], [1.1]]) * feeder.p_demand
    gradient = jax.jit(jax.grad(total, has_aux=True), static_argnums=1)
    found, expected = (gradient(demand, route) for route in ("cuda", "cpu"))
    jax.tree.map(partial(assert_allclose, rtol=1e-6, atol=1e-7), found, expected)
    assert expected[1][0].all()
    assert len(launches) == 2


def by_scan(demand):
    return jax.lax.scan(lambda _, row: (None, prices(row)), None, demand)[1]


def by_shard_map(demand):
    scenarios = smooth_chain().replace(p_demand=demand.reshape(12, -1))
    found = parallel.solve_sharded(scenarios, parallel.data_mesh(), backend="cuda")
    return found.price_p.reshape(demand.shape)


@pytest.mark.parametrize(
    ("transformed", "count"), [(jax.vmap(prices), 1), (by_scan, 3), (by_shard_map, 4)]
)
def test_under_jaxs_transformations(transformed, count, launches):
    found = np.asarray(jax.jit(transformed)(demands(3, 4)))
    assert_allclose(found, prices(demands(3, 4), "cpu"), rtol=1e-9)
    assert len(launches) == count


def test_in_a_float32_program(launches):
    with jax.enable_x64(False):
        demand = jnp.asarray(demands(3))
        found, expected = (
            np.asarray(jax.grad(lambda x, route=route: prices(x, route).sum())(demand))
            for route in ("cuda", "cpu")
        )
    assert found.dtype == np.float32
    assert_allclose(found, expected, rtol=1e-6)
    assert len(launches) == 2


def test_from_pytorch(launches):
    torch = pytest.importorskip("torch")
    demand = torch.tensor(demands(3, 4), requires_grad=True)
    found = ldfjax.torch.solve(smooth_chain(), p_demand=demand, backend="cuda")
    found.cost.sum().backward()
    assert_allclose(demand.grad, prices(demands(3, 4), "cpu"), rtol=1e-7)
    assert launches


@pytest.mark.parametrize(("scenarios", "memory", "threads"), [(150, 2**19, 96), (7, 2**16, 32)])
def test_a_batch_too_large_for_the_card_is_taken_in_turns(
    scenarios, memory, threads, launches, monkeypatch
):
    monkeypatch.setattr(bridge, "card", lambda: bridge.Card(memory))
    found = voltages(demands(scenarios))
    assert_allclose(found, voltages(demands(scenarios), "cpu"), rtol=1e-12)
    (launch,) = launches
    results = scenarios * (3 * 4 + 1) + bridge.WARP
    assert launch.threads <= threads
    assert 8 * (launch.words - results) <= memory / 4


def test_a_program_for_a_gpu_holds_one_kernel_for_each_job_and_no_callback():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bridge, "ffi_call", jax.ffi.ffi_call)
        traced = jax.jit(jax.grad(lambda demand: prices(demand).sum())).trace(demands(5))
        module = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.findall(r'custom_call @"?([^"(]+)', module) == ["__gpu$xla.gpu.ptx"] * 2


class TestAuto:
    @pytest.fixture(autouse=True)
    def untested(self, monkeypatch):
        monkeypatch.setattr(choice, "LEAST_THREADS", 40)
        monkeypatch.setattr(choice, "is_trusted", choice.cache(choice.is_trusted.__wrapped__))

    def test_a_small_batch_stays_on_the_host(self, launches):
        assert_allclose(voltages(demands(39), "auto"), voltages(demands(39), "cpu"), rtol=1e-12)
        assert not launches

    def test_a_large_one_goes_to_the_gpu_after_one_test(self, launches):
        for count in (41, 42):
            assert_allclose(voltages(demands(count), "auto")[0], voltages(demands(39), "cpu")[0])
        assert [launch.threads for launch in launches] == [320, 64, 64]

    def test_so_does_one_that_is_sharded(self, launches):
        scenarios = smooth_chain().replace(p_demand=demands(160))
        assert parallel.solve_sharded(scenarios, parallel.data_mesh()).ok.all()
        assert [launch.threads for launch in launches] == [320, 64, 64, 64, 64]

    def test_it_stays_if_few_threads_fit_on_the_card(self, launches, monkeypatch):
        monkeypatch.setattr(bridge, "card", lambda: bridge.Card(2**16))
        assert np.isfinite(voltages(demands(43), "auto")).all()
        assert not launches

    @pytest.mark.parametrize(
        ("count", "wrong", "said"),
        [(44, "add.f64", "differ from the CPU's"), (45, "nonsense", "Unknown")],
    )
    def test_a_kernel_that_fails_is_not_used(
        self, count, wrong, said, launches, monkeypatch, caplog
    ):
        text = kernels.ptx(POWER_FLOW, bridge.WARP).replace("sub.f64", wrong)
        monkeypatch.setattr(kernels, "ptx", lambda *_: text)
        with caplog.at_level(logging.WARNING):
            found = voltages(demands(count), "auto")
        assert_allclose(found[0], voltages(demands(39), "cpu")[0], rtol=1e-12)
        assert "so the host's CPU solves" in caplog.text
        assert said in caplog.text
        assert all(launch.threads == 320 for launch in launches)


def test_a_kernel_is_kept_on_disk_and_a_damaged_one_is_replaced(tmp_path, monkeypatch):
    compiled = []
    monkeypatch.setattr(compiling, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(kernels, "_compile", lambda *_: compiled.append(1) or "some PTX" * 9)
    in_a_new_process = partial(kernels.ptx.__wrapped__, POWER_FLOW, bridge.WARP)
    assert in_a_new_process() == in_a_new_process() == "some PTX" * 9
    assert len(compiled) == 1
    (file,) = tmp_path.glob("*.z")
    file.write_bytes(file.read_bytes()[:-1])
    assert in_a_new_process() == in_a_new_process() == "some PTX" * 9
    assert len(compiled) == 2


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1.001, 1)])
def test_the_command_that_checks_a_gpu(factor, status, launches, monkeypatch, capsys):
    def program(case, route, usual=cases.Case.program):
        scale = factor if route == "cuda" else 1
        return jax.jit(lambda x: (y := usual(case, route)(x))._replace(values=scale * y.values))

    monkeypatch.setattr(cases.Case, "program", program)
    monkeypatch.setattr(command, "CHECKED", [])
    monkeypatch.setattr(command, "TIMED", cases.TIMED[4:5])
    monkeypatch.setattr(command, "ROUTES", command.ROUTES[: 3 - status])
    monkeypatch.setattr(command, "ALL_RECIPES", [POWER_FLOW])
    assert command.main(["--batches", "3", "--minutes", "60"]) == status
    printed = capsys.readouterr().out
    assert len(re.findall(r"case69_solar \| no \| \w+ \| [\d.,]+ \|", printed)) == 3 - status
    assert ("3 scenarios differ" in printed) == bool(status)
