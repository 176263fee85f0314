"""The programs in today's manual run, and so do those in the manual of every release."""

import doctest

import jax
import jax.numpy as jnp
import pytest

import evojax_pop as ep
from tests.released import manual

MANUALS = {"today": manual.current()} | {
    path.stem: manual.pinned(path) for path in sorted(manual.FOLDER.glob("*.md"), reverse=True)
}

# These assert that the result is the luckiest draw, so they take the changelog's upgrade step.
for old in MANUALS["0.1.0"], MANUALS["0.2.0"]:
    old["objectives.md"] = old["objectives.md"].replace("evals=5000)", "evals=5000, retest=0)")


def distinct_programs():
    """A program that several manuals share runs once. Forms of one page follow each other."""
    first = {}
    for release, programs in MANUALS.items():
        for name, source in programs.items():
            first.setdefault(source, f"{name} of {release}")
    return [pytest.param(source, id=first[source]) for source in sorted(first, key=first.get)]


def test_every_release_has_its_pages_and_docstrings():
    for release in ("today", "0.1.0", "0.2.0", ep.__version__):
        assert {"README.md", "extending.md", "minimize", "CMAES"} <= set(MANUALS[release])


@pytest.mark.parametrize("source", distinct_programs())
def test_a_program_runs(source, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if source.startswith(">>>"):
        names = {"ep": ep, "jax": jax, "jnp": jnp}
        example = doctest.DocTestParser().get_doctest(source, names, request.node.name, None, 0)
        outcome = doctest.DocTestRunner().run(example)
        assert outcome.attempted and not outcome.failed
    else:
        exec(compile(source, request.node.name, "exec"), {"__name__": "__main__"})
