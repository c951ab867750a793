"""Tests and doctests run in float64 on four simulated devices, unless they say otherwise."""

import gc
import os

import jax
import pytest

from tests import programs, shapes

# The suite's problems are small, so nearly all of its time would go into optimising their code.
flags = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it has dropped
    flags += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores already
gc.set_threshold(200_000)  # tracing makes millions of lasting objects, and little garbage
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
shapes.install()


def pytest_configure(config):
    if hasattr(config, "cache"):  # unless pytest was told to keep none
        programs.keep_in(config.cache.mkdir("programs"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The xla driver is traced anew for each shape, which takes seconds."""
    for item in items:
        if hasattr(item, "callspec") and item.callspec.params.get("backend") == "xla":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def one_width_of_kernel():
    """Each width is compiled apart, so small problems all take the widest. Subprocesses do not."""
    from ldfjax.solver.targets.cpu import threads

    usual = threads._lanes_for
    threads._lanes_for = lambda buses, each: threads.LANES if buses < 5_000 else usual(buses, each)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda: 0)()
    assert events.pop()  # or JAX has renamed the event
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
