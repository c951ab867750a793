"""Make a site of pages that were written to be read in a clone."""

import os
import re
from pathlib import Path

from griffe import Extension
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
FROM_THE_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
SOURCES = {DOCS / page: DOCS.parent / name for name, page in FROM_THE_ROOT.items()}


def on_files(files, config):
    for page, source in SOURCES.items():
        files.append(File.generated(config, page.name, abs_src_path=str(source)))


def on_page_markdown(markdown, page, **_):
    """Point each link at its target's place in the site. A link to source code becomes text."""
    here = DOCS / page.file.src_uri
    pages = {source: page for page, source in SOURCES.items()}

    def relink(link):
        if link["code"]:
            return link[0]
        target = (SOURCES.get(here, here).parent / link["path"]).resolve()
        target = pages.get(target, target)
        if target.exists() and not target.is_relative_to(DOCS):
            return link["text"]
        path = Path(os.path.relpath(target, here.parent)).as_posix()
        return f"[{link['text']}]({path}{link['anchor']})"

    pattern = (
        r"(?P<code>```.*?```|`.*?`)|\[(?P<text>[^]]*)]\((?P<path>[^)#:]+)(?P<anchor>#[^)]*|)\)"
    )
    return re.sub(pattern, relink, markdown, flags=re.S)


class SharedEntries(Extension):
    """Let one entry describe several attributes, as in `p_gen, q_gen: ...`, with their shape."""

    def on_class_members(self, *, cls, **_):
        def typed(entry):
            names = entry[1].split(", ")
            annotation = getattr(cls.members.get(names[0]), "annotation", None)
            return "    " + ",\N{NO-BREAK SPACE}".join(names) + f" ({annotation}):"

        if cls.docstring:
            pattern = re.compile(r"^    (\w+(?:, \w+)+):", flags=re.M)
            cls.docstring.value = pattern.sub(typed, cls.docstring.value)
