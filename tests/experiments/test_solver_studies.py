import platform

import pytest

from experiments.solver.__main__ import main
from experiments.solver.assembly import count_instructions

pytestmark = pytest.mark.slow


def cells(output, first):
    (row,) = (line for line in output.splitlines() if line.startswith(f"| {first}"))
    return [cell.strip() for cell in row.split("|")[2:-1]]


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
