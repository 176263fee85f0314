"""The programs in the manual. To pin those of a release: python -m tests.released.manual"""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import evojax_pop as ep

FOLDER = Path(__file__).parent / "manuals"
_ROOT = Path(ep.__file__).parents[1]


def _pages():
    """A page's blocks are one program. Those fenced as `py` need other machines."""
    for page in [_ROOT / "README.md", *sorted(_ROOT.glob("docs/**/*.md"))]:
        if blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S):
            yield page.name, "\n".join(blocks)


def _docstrings():
    for found in pkgutil.walk_packages(ep.__path__, "evojax_pop."):
        for test in doctest.DocTestFinder().find(importlib.import_module(found.name)):
            if test.examples:
                yield test.name.removeprefix(found.name + "."), "".join(map(_text, test.examples))


def _text(example):
    return ">>> " + "\n... ".join(example.source.splitlines()) + "\n" + example.want


def current():
    """Each of today's programs by name. A docstring's example starts with `>>>`."""
    pairs = [*_pages(), *_docstrings()]
    assert len(dict(pairs)) == len(pairs), "Two programs have the same name."
    return dict(pairs)


def pinned(path):
    """The programs of a release, in the form of `current`."""
    return dict(re.findall(r"^## (\S+)\n\n```\w+\n(.*?)^```", path.read_text(), re.M | re.S))


if __name__ == "__main__":
    with (FOLDER / f"{ep.__version__}.md").open("x") as file:
        file.write(f"# The programs in the manual of {ep.__version__}\n")
        for name, source in current().items():
            language = "pycon" if source.startswith(">>>") else "python"
            file.write(f"\n## {name}\n\n```{language}\n{source}```\n")
