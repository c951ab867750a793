"""A shorter way through Numba for the formulas and loops, which only a kernel ever calls.

Numba would optimise each of some 250 functions with all that it calls, and assemble it, only to
inline it in the next. Here they stay LLVM's text until they meet in the kernel.
"""

from types import SimpleNamespace

from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager

# These serve closures, `with`, array expressions and `literal_unroll`, which no kernel uses.
_IDLE_PASSES = {
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
    untyped_passes.FindLiterallyCalls,
    untyped_passes.LiteralUnroll,
    untyped_passes.LiteralPropagationSubPipelinePass,
    typed_passes.NopythonRewrites,
}


class _Unassembled(JITCodeLibrary):
    """A library that others can link, and that has no machine code."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        self._ensure_finalized()
        return 0


class Inlined(compiler.CompilerBase):
    """Numba's `pipeline_class` for a function that is never called from Python."""

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.library = _Unassembled(state.targetctx.codegen(), state.func_id.func_qualname)
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.passes = [step for step in pipeline.passes if step[0] not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
