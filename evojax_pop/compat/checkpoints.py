"""What the checkpoints of 0.1.0 lack, or keep in another way."""

from collections.abc import Callable, Container
from typing import Any

import jax

Describe = Callable[[str, Any], dict[str, str]]
_NUMBERS = ".lower", ".upper", ".x0", ".scale"


def as_stored(like: Any, arrays: Container[str]) -> Any:
    """The state `like`, without what a file with these `arrays` never had.

    A constrained run of 0.1.0 goes on as it began: its search sees only the sum of the violations.
    """
    if like.best.units is None or "state/best/unrelaxed" in arrays:
        return like
    fitness, search = type(like.best), type(like.search)
    is_holder = lambda node: isinstance(node, (fitness, search))

    def bare(node: Any) -> Any:
        if isinstance(node, fitness):
            return node.plain()
        if not isinstance(node, search):
            return node
        memory, warmup = jax.tree.map(bare, (node.memory, node.warmup), is_leaf=is_holder)
        return search(memory, node.candidates, warmup)

    return like.replace(best=bare(like.best), search=bare(like.search))


def coding_as_settings(notes: dict[str, Any], describe: Describe, space: Any) -> dict[str, str]:
    """The settings that tell what the genomes mean, for a run whose `notes` lack the coding."""
    settings = {} if "coding" in notes else describe("space", space)
    return {name: text for name, text in settings.items() if not any(n in name for n in _NUMBERS)}


def data_as_settings(
    notes: dict[str, Any], describe: Describe, args: Callable[[], Any], constraints: Any
) -> dict[str, str]:
    """The numbers in the arguments as settings, for a run whose `notes` lack their digests."""
    return (
        {} if "data" in notes else describe("args", args()) | describe("constraints", constraints)
    )
