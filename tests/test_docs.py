"""The examples of the README and the docs work.

Every ```python block of a page runs, in one namespace. So does a ```console block that follows a
line `<!-- checked -->`, and the output shown there must be printed, but for lines of "...".
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from ldfjax.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^(?:```(python)|<!-- checked -->\n```console)\n(.*?)^```$", re.M | re.S)


def read(page):
    return page.read_text(encoding="utf-8")


def run_session(session, capsys):
    for step in re.split(r"^\$ ", session.replace("\\\n", ""), flags=re.M)[1:]:
        command, *shown = step.splitlines()
        program, *arguments = shlex.split(command)
        capsys.readouterr()
        if program == "cat":
            printed = read(Path(*arguments))
        else:
            assert program == "ldfjax"
            status = main(arguments)
            printed = "".join(capsys.readouterr())
            assert status == 0 or printed.splitlines()[0] in shown, printed
        lines = iter(line.split() for line in printed.splitlines())
        for line in shown:
            assert line.strip() in ("", "...") or line.split() in lines, f"{line}\nin\n{printed}"


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def case(page):
    return pytest.param(page, marks=[pytest.mark.slow] if page.parent.name == "guides" else [])


@pytest.mark.filterwarnings("ignore:lines.csv")  # a feeder from tables names the defaults it takes
@pytest.mark.parametrize("page", [case(p) for p in PAGES if BLOCK.search(read(p))], ids=name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "docs/examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    text, namespace = read(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block[1]:
            if "import torch" in block[2]:
                pytest.importorskip("torch")
            padding = "\n" * text.count("\n", 0, block.start(2))  # so a traceback has the real line
            exec(compile(padding + block[2], page, "exec"), namespace)
        else:
            run_session(block[2], capsys)


def test_links_lead_to_files_that_exist():
    broken = [
        f"{name(page)}: {target}"
        for page in PAGES
        for target in re.findall(
            r"\]\(([^)#:]+)[)#]", re.sub(r"(?s)```.*?```|`.*?`", "", read(page))
        )
        if not (page.parent / target).exists()
    ]
    assert not broken


def test_every_table_has_rows():
    empty = re.compile(r"^\|[-:| ]+\|\n(?!\|)", re.M)
    assert not [name(page) for page in PAGES if empty.search(read(page))]
