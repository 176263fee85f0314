"""Pickles of earlier releases, which name the module and the class of each object in them."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

from evojax_pop.compat.old_names import LEFT, MOVED, RENAMED

_PREFIX = "evojax_pop."
# A user's algorithm may have one of these names too, so ours are known by their memory.
_MEMORIES = {
    "Alternating": "SQPAndPortfolioMemory",
    "Blended": "Tally",
    "Staged": "DescentThenPortfolioMemory",
}


def _module(name: str) -> types.ModuleType:
    return importlib.import_module(_PREFIX + name)


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with a module that has the contents of the new ones."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        is_old = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        names, heirs = vars(module), MOVED[module.__name__.removeprefix(_PREFIX)]
        for heir in [heirs] if isinstance(heirs, str) else heirs:
            names |= {k: v for k, v in vars(_module(heir)).items() if not k.startswith("__")}
        names |= {old: names[new] for old, new in RENAMED.items() if new in names}


def forward_old_names() -> None:
    """Make the modules and classes of earlier releases importable."""
    sys.meta_path.append(_Forwarder())
    for old, old_name, new, name in LEFT:
        setattr(_module(old), old_name, getattr(_module(new), name))


def unpickled(fields: dict[str, Any]) -> dict[str, Any]:
    """The pickled fields of a struct, as today's class has them."""
    # 0.1.0 pickled the structure of the pytree too, which lacks the fields that were added since.
    fields = {name: value for name, value in fields.items() if name != "_structure"}
    if "search" in fields and (name := fields.get("algorithm_name")) in _MEMORIES:
        memory = fields["search"].memory
        if type(getattr(memory, "own", memory)).__name__ == _MEMORIES[name]:
            fields["algorithm_name"] = RENAMED[name]
    return fields
