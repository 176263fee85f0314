"""What the checkpoints of earlier releases lack, or keep in another way."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from evojax_pop.compat.pinned import stored_space

_OF_THE_GENOME = "state/search", "state/best_genome", "state/archive"
_OF_OPTAX = "/optimizer_state/", "/descent/method/"
Describe = Callable[[str, Any], dict[str, str]]
_NUMBERS = ".lower", ".upper", ".x0", ".scale"


def as_stored(like: Any, arrays: Mapping[str, Any]) -> Any:
    """The state `like`, in the form in which an earlier release wrote these `arrays`."""
    like = _without_ledgers(like, arrays)
    if (space := stored_space(arrays, like.space)) is not like.space:
        return _reshaped(like.replace(space=space), arrays, _OF_THE_GENOME)
    return _reshaped(like, arrays, ())


def _reshaped(like: Any, arrays: Mapping[str, Any], loose: tuple[str, ...]) -> Any:
    """`like` with the file's shapes in the `loose` fields, and with its flat states of Optax.

    Up to 0.2.0 an optimizer saw one vector, so the file has an array where `like` has a tree.
    """
    name = lambda path: "state/" + jax.tree_util.keystr(path, simple=True, separator="/")

    def as_in_the_file(path: Any, node: Any) -> Any:
        is_tree = node is not None and not hasattr(node, "shape")
        is_loose = name(path).startswith(loose) and "key" not in str(getattr(node, "dtype", ""))
        if not (is_loose or (is_tree and any(part in name(path) for part in _OF_OPTAX))):
            return node
        found = arrays.get(name(path))
        return None if found is None else jax.ShapeDtypeStruct(found.shape, found.dtype)

    is_leaf = lambda path, node: node is None or name(path) in arrays
    return jax.tree.map_with_path(as_in_the_file, like, is_leaf=is_leaf, is_leaf_takes_path=True)


def _without_ledgers(like: Any, arrays: Mapping[str, Any]) -> Any:
    """A constrained run of 0.1.0 goes on as it began, with only the sum of the violations."""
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
