"""From the loops to PTX, with Numba's own LLVM. Nothing of NVIDIA's is needed.

Numba takes every function for the host's, and would optimise and assemble it so. This program stops
that for its whole process, which is why `kernels` starts one for it:

    python -m ldfjax.solver.targets.cuda.compiler THREADS_ABREAST JOB LOOPS PARTS...
"""

import gc
import importlib
import re
import sys

import numba
from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

from ldfjax.solver.packing import Job
from ldfjax.solver.targets import compiling
from ldfjax.solver.targets.cuda.entry import SIGNATURE, entry
from ldfjax.solver.targets.recipes import Recipe

_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST = "sm_70", "+ptx70"  # the driver assembles it for any later card
_KERNEL = """
define ptx_kernel void @{name}(
    ptr addrspace(1) noalias readonly %launch, ptr addrspace(1) %given, ptr addrspace(1) %filled) {{
  %result = alloca ptr
  %error = alloca ptr
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %size = call i32 @llvm.nvvm.read.ptx.sreg.ntid.x()
  %place = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, %size
  %number = add i32 %first, %place
  %thread = zext i32 %number to i64
  %words = addrspacecast ptr addrspace(1) %launch to ptr
  %from = ptrtoint ptr addrspace(1) %given to i64
  %to = ptrtoint ptr addrspace(1) %filled to i64
  call i32 @"{thread}"(ptr %result, ptr %error, i64 %thread, ptr %words, i64 %from, i64 %to)
  ret void
}}
"""


def compile_ptx(recipe: Recipe, abreast: int) -> str:
    compiling.register_formulas(recipe)
    options = {"no_cpython_wrapper": True, **compiling.INLINED}
    (thread,) = numba.njit(SIGNATURE, **options)(entry(recipe, abreast)).overloads.values()

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(*_OLDEST, opt=3)
    head = f'target triple = "{_TRIPLE}"\ntarget datalayout = "{machine.target_data}"\n'
    body = re.sub(r"^target .*$", "", thread.library.get_llvm_str(), flags=re.MULTILINE)
    name = f"ldfjax_{recipe}"
    kernel = _KERNEL.format(name=name, thread=thread.fndesc.llvm_func_name)
    module = llvm.parse_assembly(head + body + kernel)
    for value in (*module.functions, *module.global_variables):
        if value.name != name and not value.is_declaration and not value.name.startswith("llvm."):
            value.linkage = "internal"

    llvm.set_option("", "-memdep-block-scan-limit=2000")  # look back over a whole bus for a number
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    module.verify()
    return machine.emit_assembly(module)


def _stop_at_llvm_ir() -> None:
    """Let Numba link its functions as they are, and make no code for the host."""
    for step in "_optimize_functions", "_optimize_final_module", "_finalize_specific":
        setattr(JITCodeLibrary, step, lambda *_: None)
    JITCodeLibrary.get_pointer_to_function = lambda library, _: library._ensure_finalized() or 0
    JITCPUCodegen.set_env = lambda *_: None


def main(abreast: str, job: str, *modules: str) -> None:
    gc.set_threshold(200_000)  # compiling makes millions of lasting objects
    _stop_at_llvm_ir()
    loops, *parts = map(importlib.import_module, modules)
    print(compile_ptx(Recipe(Job[job], loops, tuple(parts)), int(abreast)))


if __name__ == "__main__":
    main(*sys.argv[1:])
