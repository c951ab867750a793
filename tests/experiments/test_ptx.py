"""The emulator of PTX computes what the instructions mean, and notices what a GPU might not."""

import numpy as np
import pytest

from experiments.gpu import ptx

# %rd1 and %rd2 point to the input and the output, and %rd4 to this thread's word of the output.
KERNEL = """
.visible .entry k(.param .u64 k_param_0, .param .u64 k_param_1, .param .u64 k_param_2)
{{
    .reg .b64 %rd<9>;
    ld.param.b64 %rd1, [k_param_1];
    ld.param.b64 %rd2, [k_param_2];
    mov.u32 %r1, %tid.x;
    mul.wide.u32 %rd3, %r1, 8;  // a comment
    add.s64 %rd4, %rd2, %rd3;
    {body}
    ret;
}}
"""


def run(body, threads=1, dtype=float):
    filled = np.zeros(2, dtype)
    ptx.launch(
        KERNEL.format(body=body), "k", 1, threads, np.zeros(1), np.array([2.0, -3.0]), filled
    )
    return filled


@pytest.mark.parametrize(
    ("instruction", "expected"),
    [
        ("div.s64 %rd5, -7, 2", -3),
        ("rem.s64 %rd5, -7, 2", -1),
        ("shr.s64 %rd5, -8, 1", -4),
        ("shr.u64 %rd5, -8, 60", 15),
        ("add.s32 %rd5, 4294967295, 2", 1),
        ("cvt.s64.s32 %rd5, 4294967295", -1),
        ("mul.hi.u64 %rd5, -1, 4", 3),
        ("min.u64 %rd5, -1, 4", 4),
        ("setp.lt.u64 %rd5, -1, 4", 0),
        ("setp.lt.f64 %rd5, 0d7FF8000000000000, 0d0000000000000000", 0),
        ("setp.ltu.f64 %rd5, 0d7FF8000000000000, 0d0000000000000000", 1),
        (
            "setp.eq.b64 %p1, 1, 1; @!%p1 bra $end; mov.b64 %rd5, 2; $end: mov.b64 %rd6, 0",
            2,
        ),
    ],
)
def test_an_instruction(instruction, expected):
    assert run(f"{instruction}; st.global.b64 [%rd4], %rd5;", dtype=np.int64)[0] == expected


def test_each_thread_fills_its_word_and_the_rest_stays_nan():
    body = """
        add.s64 %rd5, %rd1, %rd3; ld.global.b64 %rd6, [%rd5];
        fma.rn.f64 %rd7, %rd6, %rd6, 0d3FF0000000000000; st.global.b64 [%rd4], %rd7;
    """
    np.testing.assert_array_equal(run(body, threads=2), [5, 10])
    np.testing.assert_array_equal(run(body, threads=1), [5, np.nan])


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("ld.global.b64 %rd5, [%rd1+16];", "out of bounds"),
        ("ld.global.b64 %rd5, [%rd1+-8];", "out of bounds"),
        ("st.global.b64 [%rd4+8], %rd3; ret;", "out of bounds"),
        ("ld.global.b64 %rd5, [%rd1+4];", "misaligned"),
        ("st.global.b64 [%rd1], %rd3;", "input is written"),
        ("st.global.b64 [%rd2], %rd3;", "two threads"),
        ("ld.local.b64 %rd5, [%rd1];", "Unknown instruction"),
        ("rcp.approx.ftz.f64 %rd5, %rd3;", "Unknown instruction"),
        ("add.f32 %r2, %r1, %r1;", "Unknown instruction"),
    ],
)
def test_a_fault(body, fault):
    with pytest.raises(ptx.KernelFault, match=fault):
        run(body, threads=2)
