"""The classes that a pickle may name. To pin a release: python -m tests.released.classes"""

import importlib
import inspect
import pkgutil
from pathlib import Path

import evojax_pop as ep

FOLDER = Path(__file__).parent


def pinned(path):
    """Each class of a release as its module and its name. A line has a module and its classes."""
    lines = map(str.split, path.read_text().splitlines())
    return [(f"evojax_pop.{module}", name) for module, *names in lines for name in names]


if __name__ == "__main__":
    # A class that only lives during a call cannot get into a pickle, and may be struck out.
    with (FOLDER / f"classes-{ep.__version__}.txt").open("x") as file:
        for found in pkgutil.walk_packages(ep.__path__, "evojax_pop."):
            members = inspect.getmembers(importlib.import_module(found.name), inspect.isclass)
            if names := [name for name, kind in members if kind.__module__ == found.name]:
                print(found.name.removeprefix("evojax_pop."), *names, file=file)
