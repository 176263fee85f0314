"""Pickles of earlier releases, which name the module and the class of each object in them."""

import functools
import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

import numpy as np

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.state import Recipe, Search, State
from evojax_pop.default.adaptive_smsemoa import Tally
from evojax_pop.default.choice import Default
from evojax_pop.default.side_by_side import SideBySideMemory
from evojax_pop.spaces.box import Box
from evojax_pop.storage.migrations import old_classes, old_defaults, version_1
from evojax_pop.storage.migrations.old_defaults import COMPOSITES, RENAMED, Record
from evojax_pop.support import structs
from evojax_pop.wrappers.schedule import Turns

_PREFIX = "evojax_pop."
_OLD_MODULES = {
    *" ".join(old_classes.MOVED.values()).split(),
    *old_classes.DEFAULTS,
    *old_classes.MEMORIES,
}
_ENDLESS = 10**12  # the budget of a default that kept none


@structs.migrate.register
def _search(search: Search) -> None:
    fields = vars(search)
    if "ledger" in fields:
        fields["lagrangian_state"] = fields.pop("ledger")
    if not isinstance(memory := search.memory, Record):
        return
    if set(vars(memory)) == {"inner", "is_constrained"}:  # it only held another search
        fields.update(vars(memory.inner), warmup=search.warmup)  # type: ignore[attr-defined]
        return
    fields["memory"] = old_defaults.converted(memory, search.candidates)


@structs.migrate.register
def _side_by_side(memory: SideBySideMemory) -> None:
    if "crews" in vars(memory):
        vars(memory)["groups"] = vars(memory).pop("crews")


@structs.migrate.register
def _state(state: State) -> None:
    if "recipe" in vars(state):
        return
    if not state.search.batch.are_stored:
        vars(state)["best_genome"] = version_1.leaf_by_leaf(state.space, state.best_genome)
    memory, method = state.search.memory, RENAMED.get(state.algorithm_name, state.algorithm_name)
    # A user's algorithm may have one of these names too, so ours are known by their memory.
    is_a_front = method == "AdaptiveSMSEMOA" and isinstance(memory.own, Tally)
    if is_a_front or method == "Parallel" or (method in COMPOSITES and isinstance(memory, Turns)):
        batch, is_constrained = state.search.candidates.shape[-2], state.constraints is not None
        population = memory.population.shape[-2] if is_a_front else None
        recipe = Recipe(method, batch, is_constrained, population)
        vars(state).update(algorithm_name=method, recipe=recipe)


class _Memory:
    """A memory whose class is gone. The search that holds it goes on to convert it."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields)
        vars(self).pop("_structure", None)
        self.__class__ = Record  # type: ignore[assignment]


class _Default:
    """The default of an earlier release, which becomes today's for the same method."""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        method = RENAMED.get(type(self).__name__, type(self).__name__)
        recipe, budget = Recipe(method, fields.get("pop_size") or 2), fields.get("max_evals")
        default = Default(recipe, ("", 0), int(np.max(budget or _ENDLESS)))
        # The space is not known yet. `init` and `step` build a schedule anew for the true one.
        today: Algorithm = default.built(recipe, Box(0, 1, shape=2))
        kept = {} if method in COMPOSITES else fields
        vars(self).update(today.__getstate__() | kept, default=default)
        vars(self).pop("_structure", None)
        self.__class__ = type(today)  # type: ignore[assignment]


@functools.cache
def _stand_in(kind: type, name: str) -> type:
    return type(name, (kind,), {})


def _todays(module: str, name: str) -> Any:
    """What a name in a module of an earlier release stands for."""
    if name in old_classes.DEFAULTS.get(module, "").split():
        return _stand_in(_Default, name)
    if name in old_classes.MEMORIES.get(module, "").split():
        return _stand_in(_Memory, name)
    for heir in (heir for heir, old in old_classes.MOVED.items() if module in old.split()):
        names = vars(importlib.import_module(_PREFIX + heir))
        if (today := old_classes.RENAMED.get(name, name)) in names and not today.startswith("__"):
            return names[today]
    raise AttributeError(f"module {_PREFIX + module!r} has no attribute {name!r}")


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers the import of a module that is gone. It comes last, so it hides none that exists."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if any(f"{_PREFIX}{module}.".startswith(f"{name}.") for module in _OLD_MODULES):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        _forward(module)


def _forward(module: types.ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(_todays, module.__name__.removeprefix(_PREFIX))


def forward_old_names() -> None:
    """Let pickle find the classes of earlier releases, also where their modules live on."""
    sys.meta_path.append(_OldModules())
    for name in (_PREFIX + module for module in _OLD_MODULES):
        if module := sys.modules.get(name):
            _forward(module)
        elif parent := sys.modules.get(name.rpartition(".")[0]):  # which may now be one file
            vars(parent).setdefault("__path__", [])
