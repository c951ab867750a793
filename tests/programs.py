"""Keep XLA's compiled programs on disk, for all tests, workers and runs.

JAX's own cache leaves out every program with a host callback, and so nearly all of ours, which call
the CPU kernel that way. But a program names its callbacks only by their position in a list, so a
stored one can be loaded with the callbacks of the program that was just lowered.
"""

import os
import zlib

import numpy as np
from jax._src import compilation_cache, compiler


def keep_in(directory):
    """From now on, compile only the programs that `directory` does not hold."""
    compile_and_load = compiler.backend_compile_and_load

    def load_or_compile(backend, module, devices, options, callbacks):
        if backend.platform != "cpu":
            return compile_and_load(backend, module, devices, options, callbacks)
        # The key covers the program, JAX's version, XLA's flags and the processor.
        path = directory / compilation_cache.get_cache_key(
            module, np.array(list(devices)), options, backend
        )
        if path.exists():
            stored = zlib.decompress(path.read_bytes())
            return backend.deserialize_executable(stored, devices, options, list(callbacks))
        program = compile_and_load(backend, module, devices, options, callbacks)
        draft = path.with_suffix(f".{os.getpid()}-{id(program)}")  # others may be reading `path`
        draft.write_bytes(zlib.compress(program.serialize(), 1))
        draft.replace(path)
        return program

    compiler.backend_compile_and_load = load_or_compile
