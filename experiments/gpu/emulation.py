"""A stand-in for a GPU: programs take a GPU's routes, and only the PTX's launch is swapped."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from experiments.gpu import ptx
from ldfjax.solver import dispatch
from ldfjax.solver.targets.cuda import bridge


class Launched(NamedTuple):
    name: str
    text: str
    threads: int
    words: int  # of the results and the scratch memory
    runs: np.ndarray  # how often each instruction ran


@contextmanager
def emulated_gpu() -> Iterator[list[Launched]]:
    """Yield a list that gains an entry for each launch. A program compiled here stays emulated."""
    launches: list[Launched] = []
    route = dispatch._route

    def ffi_call(target: str, result: Any) -> Any:
        assert target == "__gpu$xla.gpu.ptx"

        def call(*buffers: Any, name: str, kernel_type: str, kernel_data: str, **sizes: int) -> Any:
            grid_x, block_x = int(sizes.pop("grid_x")), int(sizes.pop("block_x"))
            assert kernel_type == "ptx"
            assert sizes == dict(grid_y=1, grid_z=1, block_y=1, block_z=1, shared_mem_bytes=0)

            def callback(_: Any, filled: Any, *given: Any) -> None:
                arrays = map(np.asarray, (*given, filled))
                runs = ptx.launch(kernel_data, name, grid_x, block_x, *arrays)
                launches.append(Launched(name, kernel_data, grid_x * block_x, result.size, runs))

            return buffer_callback(callback, result)(*buffers)

        return call

    with ExitStack() as stack:
        stack.enter_context(mock.patch.object(bridge, "ffi_call", ffi_call))
        stack.enter_context(mock.patch.object(bridge, "device", lambda: jax.devices()[0]))
        stack.enter_context(mock.patch.object(dispatch, "_route", lambda _, *x: route("cuda", *x)))
        yield launches
