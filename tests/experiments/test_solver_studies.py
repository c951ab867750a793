from experiments.solver.__main__ import main


def cells(output, first):
    (row,) = (line for line in output.splitlines() if line.startswith(f"| {first}"))
    return [cell.strip() for cell in row.split("|")[2:-1]]


def test_the_studies_of_float32_and_warm_starts_run(capsys):
    main(["--scenarios", "2", "--studies", "float32", "warm_start"])
    output = capsys.readouterr().out
    assert cells(output, "0.1 ") == ["100%", "100%"]
    cold, warm = (float(cell.split()[0]) for cell in cells(output, "±0.1%")[:2])
    assert warm < cold
