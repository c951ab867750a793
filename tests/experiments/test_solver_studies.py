import platform

import jax
import numpy as np
import pytest

import ldfjax
from experiments.feeders import random_feeder
from experiments.solver.__main__ import main
from experiments.solver.assembly import count_instructions
from experiments.solver.trials import Float32, plan, scaled
from ldfjax.solver.branches import lossless
from ldfjax.solver.xla import optimise

pytestmark = pytest.mark.slow


def cells(output, first):
    (row,) = (line for line in output.splitlines() if line.startswith(f"| {first}"))
    return [cell.strip() for cell in row.split("|")[2:-1]]


def test_the_study_of_float32_swaps_in_a_kkt_solver_of_its_own():
    batch = ldfjax.sample_scenarios(random_feeder(0, 6), 2)
    problem, order = scaled(batch, 2), plan(batch)
    run = jax.jit(lambda: optimise.run(lossless, Float32(2), order, problem, None, 60)[1].status)
    assert np.array_equal(run()[0], ldfjax.solve(batch).status)


def test_instructions_are_told_apart_and_labels_are_not_counted():
    lines = [".LBB0_1:", "\t.p2align\t4", "\tvfnmadd231pd\t%ymm1", "\tvsqrtpd\t%ymm0"]
    lines += ["\tvaddsd\t%xmm0", "\tvmovapd\t%ymm2", "\tmovq\t%rax", "\taddq\t$1", "\tretq"]
    assert count_instructions("\n".join(lines)) == {
        "Arithmetic on whole registers": 2,
        "Scalar arithmetic": 1,
        "Moves of data": 2,
        "Others": 2,
    }


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the study reads x86 assembly")
def test_the_kernels_arithmetic_is_on_whole_registers(capsys):
    main(["--studies", "assembly"])
    output = capsys.readouterr().out
    vector, scalar = (int(cells(output, kind)[0].replace(",", "")) for kind in ("Arith", "Scalar"))
    assert vector > 10 * scalar
