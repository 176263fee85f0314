"""Where modules of earlier releases went. A pickle names the module of each class in it."""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from typing import Any

_PREFIX = "evojax_pop."
MOVED = {
    "algorithms.bending": "algorithms.gaussian.bending",
    "algorithms.cma_rates": "algorithms.cma.cma_rates",
    "algorithms.cmaes": "algorithms.cma.cmaes",
    "algorithms.coordinate_search": "algorithms.local.coordinate_search",
    "algorithms.cuckoo": "algorithms.swarm.cuckoo",
    "algorithms.de": "algorithms.differential.de",
    "algorithms.distribution": "algorithms.gaussian.distribution",
    "algorithms.es": "algorithms.strategies.es",
    "algorithms.firefly": "algorithms.swarm.firefly",
    "algorithms.ga": "algorithms.genetic.ga",
    "algorithms.gradient_steps": "algorithms.gradient.gradient_steps",
    "algorithms.growing_cmaes": "algorithms.cma.growing_cmaes",
    "algorithms.lmmaes": "algorithms.cma.lmmaes",
    "algorithms.lshade": "algorithms.differential.lshade",
    "algorithms.mirrored": "algorithms.gradient.mirrored",
    "algorithms.one_plus_one": "algorithms.strategies.one_plus_one",
    "algorithms.open_es": "algorithms.gradient.open_es",
    "algorithms.pgpe": "algorithms.gradient.pgpe",
    "algorithms.pso": "algorithms.swarm.pso",
    "algorithms.self_scaling": "algorithms.gaussian.self_scaling",
    "algorithms.sep_cmaes": "algorithms.cma.sep_cmaes",
    "algorithms.shade": "algorithms.differential.shade",
    "algorithms.snes": "algorithms.gradient.snes",
    "run.scipy_bridge": "integrations.scipy",
    "wrappers.allocation": "default.allocation",
    "wrappers.default": "default.choice",
    "wrappers.portfolio": "default.portfolio",
    "wrappers.quadratic": "default.quadratic",
    "wrappers.rationed": "default.rationed",
}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of an old path with a module that has the contents of the new one."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        is_old = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return importlib.machinery.ModuleSpec(name, self) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        new = importlib.import_module(_PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)])
        vars(module).update({k: v for k, v in vars(new).items() if not k.startswith("__")})


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(_Forwarder())
