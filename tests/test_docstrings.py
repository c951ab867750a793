"""The docstrings of the public names can serve as the API reference."""

import dataclasses
import enum
import importlib.util
import inspect
import pkgutil
import re

import pytest

import ldfjax
from tests import public_names

HAS_TORCH = importlib.util.find_spec("torch") is not None


def public():
    """Each public function, method, property and class once, under its shortest path."""
    for path, value in public_names.walk():
        if public_names.is_function(value) or public_names.is_ours(value):
            yield path, inspect.unwrap(value)


def sections(value):
    """The text under each heading of a Google-style docstring."""
    text = inspect.getdoc(value) or ""
    return dict(re.findall(r"^([A-Z]\w+):\n((?:(?: .*)?(?:\n|\Z))+)", text, flags=re.M))


def entries(section):
    """The names that a section describes. One entry may have several, as in `p_gen, q_gen:`."""
    headings = re.findall(r"^ {4}([\w*][\w*, ]*):", section, flags=re.M)
    return {name.strip(" *") for heading in headings for name in heading.split(",")}


def gaps(value):
    text, found = inspect.getdoc(value) or "", sections(value)
    if not text or text.startswith(f"{value.__name__}("):  # what a dataclass makes up
        yield "a docstring"
    if ">>>" in text and ">>>" not in found.get("Examples", ""):
        yield "`Examples:` above its doctest"
    if inspect.isclass(value):
        if dataclasses.is_dataclass(value) or issubclass(value, tuple):
            wanted = set(inspect.get_annotations(value)) - {"layout", "wiring"}
        else:
            wanted = set(value.__members__) if issubclass(value, enum.Enum) else set()
        if missing := {name for name in wanted if name[0] != "_"} - entries(
            found.get("Attributes", "")
        ):
            yield f"`Attributes:` for {', '.join(sorted(missing))}"
        return
    signature = inspect.signature(value)
    wanted, described = set(signature.parameters) - {"self", "cls"}, entries(found.get("Args", ""))
    if missing := wanted - described:
        yield f"`Args:` for {', '.join(sorted(missing))}"
    if stale := described - wanted:
        yield f"an argument for {', '.join(sorted(stale))}, which `Args:` describes"
    if signature.return_annotation is not None and not found.keys() & {"Returns", "Yields"}:
        yield "`Returns:`"


def test_each_public_name_documents_its_arguments_and_result():
    faults = [
        f"{path} lacks {'; '.join(gaps(value))}" for path, value in public() if any(gaps(value))
    ]
    assert not faults, "\n".join(faults)


def test_each_public_name_is_on_a_page_of_the_reference(pytestconfig):
    pages = "".join(page.read_text("utf-8") for page in pytestconfig.rootpath.glob("docs/api/*.md"))
    names = re.findall(r"^::: (\S+)", pages, flags=re.M)
    listed = [pkgutil.resolve_name(name) for name in names if "torch" not in name or HAS_TORCH]
    for module in filter(inspect.ismodule, list(listed)):
        listed += public_names.children(module).values()
    missing = [
        path
        for path, value in public_names.exports()
        if value not in listed and path.count(".") <= 2  # deeper ones are the readers' own parts
    ]
    assert not missing


@pytest.mark.parametrize("name", ["parallel", "planning", "plots", "pricing", "surrogate", "sweep"])
def test_subpackages_need_no_import_of_their_own(name, monkeypatch):
    monkeypatch.delitem(vars(ldfjax), name, raising=False)
    assert getattr(ldfjax, name).__name__ == f"ldfjax.{name}"
