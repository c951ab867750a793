import numpy as np
import pytest

from experiments.benchmark import contenders
from experiments.benchmark.__main__ import main
from experiments.benchmark.workload import Workload, synthetic_feeder


@pytest.fixture(scope="module")
def work():
    return Workload.draw(synthetic_feeder(12), 2)


@pytest.mark.parametrize(
    "enter",
    [
        contenders.cvxpy,
        lambda work: contenders.cvxpylayers(work, clarabel=True),
        pytest.param(
            contenders.moreau,
            marks=pytest.mark.skipif(not contenders.HAS_MOREAU, reason="Moreau is not installed"),
        ),
    ],
)
def test_each_peer_is_given_the_same_problem(work, enter):
    _, forward, gradient = enter(work)
    assert work.errors(forward()).max() < 1e-5
    assert gradient is None or work.errors(gradient()).max() < 1e-2


def test_a_failed_solve_counts_as_an_infinite_error(work):
    assert np.all(work.errors(np.nan * work.price_p) > 1e300)


def test_the_command_prints_the_device_and_a_markdown_table(capsys):
    quick = ["--scenarios=2", "--seconds=0.01", "--skip-slow-peers"]
    main(["standard", "--backends=cpu", *quick])
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Device: cpu")
    header, *_, ours = ([cell.strip() for cell in line.split("|")] for line in lines if "|" in line)
    assert ours[1] == "ldfjax, cpu"
    assert float(ours[header.index("Gradient error")].split()[0]) < 1e-5
