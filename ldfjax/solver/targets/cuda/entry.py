"""What one thread does: it takes scenarios in turn, each through the recipe's loops."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ldfjax.solver.kernel.forest import Indices
from ldfjax.solver.targets import words
from ldfjax.solver.targets.cuda.tables import Scalar, Share
from ldfjax.solver.targets.numbers import tuple_of, zero_of
from ldfjax.solver.targets.recipes import Recipe

SIGNATURE = types.intp, words.WORDS, types.intp, types.intp


@cache
def launch_record(forest_record: Any) -> Any:
    class Launch(NamedTuple):
        """The first of a kernel's buffers. The second has the inputs, and the third the rest."""

        forest: forest_record
        scenarios: int
        threads: int  # that have scratch memory. The last warp may have more.
        max_iterations: int
        inputs: Indices  # as `Share.places`
        outputs: Indices
        scratch: int  # where it starts, after the outputs
        scratch_numbers: int  # for each thread

    return Launch


def entry(recipe: Recipe, abreast: int) -> Callable[..., None]:
    """The function of `SIGNATURE`: a thread's number, and the three buffers."""
    job, loops = recipe.job, recipe.loops
    parts, zero = tuple_of(recipe.parts), zero_of(Scalar(abreast))
    # With single buses for blocks, a number that one stage has loaded is there for the next.
    read_launch = words.reader(launch_record(loops.Forest), block=1)
    all_inputs, all_outputs = _batches(job.inputs), _batches(job.outputs)

    def run_thread(thread: int, packed: Any, given: int, filled: int) -> None:
        launch = read_launch(packed)
        place = thread % abreast
        memory = filled + 8 * (launch.scratch + (thread - place) * launch.scratch_numbers + place)
        first = 0
        while first < launch.scenarios:
            scenario = first + thread
            if thread < launch.threads and scenario < launch.scenarios:
                inputs = all_inputs(Share(given, launch.inputs, 0, scenario))
                outputs = all_outputs(Share(filled, launch.outputs, 0, scenario))
                steps = launch.max_iterations
                loops.run(*parts(), launch.forest, inputs, outputs, memory, zero(), 1, steps)
            _wait_for_warp()
            first += launch.threads

    return run_thread


def _batches(tables: Any) -> Callable[[Share], Any]:
    """A function from the share of a buffer's first table to a `Batch` for each of its tables."""
    count = len(tables._fields)

    @intrinsic
    def batches(_: Any, first: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind, field = signature.return_type, Share._fields.index("table")
            shares = (builder.insert_value(args[0], cgutils.intp_t(k), field) for k in range(count))
            found = [context.make_tuple(builder, kind.dtype, [share]) for share in shares]
            return context.make_tuple(builder, kind, found)

        return types.NamedUniTuple(types.UniTuple(first, 1), count, tables)(first), emit

    return batches


@intrinsic
def _wait_for_warp(_: Any) -> Any:
    """Threads that drifted apart, as their scenarios end at different times, would not coalesce."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.int32_t])
        barrier = cgutils.get_or_insert_function(builder.module, kind, "llvm.nvvm.bar.warp.sync")
        builder.call(barrier, [cgutils.int32_t(-1)])
        return context.get_dummy_value()

    return types.none(), emit
