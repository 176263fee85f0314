"""The public interface as data. To pin a release: python -m tests.released.interface"""

import dataclasses
import enum
import inspect
import json
import re
from pathlib import Path

import evojax_pop as ep
from evojax_pop.integrations import optuna

FOLDER = Path(__file__).parent


def exports(module=ep, prefix=""):
    """Every exported object by its dotted name, through the modules that are exported too."""
    for name in module.__all__:
        value = getattr(module, name)
        yield prefix + name, value
        if inspect.ismodule(value):
            yield from exports(value, f"{prefix}{name}.")


def parameters(function):
    """Each parameter as [name, kind] or [name, kind, default]."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [_text(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def _text(default):
    return "a function" if inspect.isfunction(default) else re.sub(r" at 0x\w+", "", repr(default))


def _is_ours(owner):
    return owner.__module__.startswith("evojax_pop")


def _members(cls):
    if issubclass(cls, enum.Enum):
        yield from ((member.name, member.value) for member in cls)
    elif not issubclass(cls, Exception):
        yield "__init__", parameters(cls)
    names = {name for owner in cls.__mro__ if _is_ours(owner) for name in vars(owner)}
    fields = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    operators = {"__call__", "__getitem__", "__len__", "__or__", "__and__"}
    for name in sorted(names | fields):
        if name.startswith("_") and name not in operators:
            continue
        value = getattr(cls, name, None)
        if not isinstance(value, enum.Enum):
            is_method = inspect.isroutine(value) and name not in fields
            yield name, parameters(value) if is_method else "attribute"


def describe():
    """What each exported name and each of its public members is."""
    found = {}
    for name, value in [*exports(), *exports(optuna, "integrations.optuna.")]:
        if inspect.isclass(value):
            found[name] = "class"
            found |= {f"{name}.{member}": what for member, what in _members(value)}
        else:
            found[name] = "module" if inspect.ismodule(value) else parameters(value)
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(what)}" for name, what in describe().items())
    with (FOLDER / f"interface-{ep.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
