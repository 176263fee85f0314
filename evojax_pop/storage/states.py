"""A state in a file: saving and loading one by hand, and restoring that of a run."""

import contextlib
import dataclasses
import re
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.core.space import Space
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.state import Recipe, State
from evojax_pop.default.recipes import METHODS, algorithm_of
from evojax_pop.kernels import meshes
from evojax_pop.spaces.box import Box
from evojax_pop.storage import files, identity
from evojax_pop.storage.checkpointer import checkpointing, require_writer
from evojax_pop.storage.files import CheckpointError, Contents, PathLike
from evojax_pop.storage.migrations import version_1
from evojax_pop.support import checks, precision
from evojax_pop.support.hosts import Hosts
from evojax_pop.support.precision import is_key
from evojax_pop.support.trees import as_dtype, is_numeric, named_leaves, path_name
from evojax_pop.wrappers.reevaluating import for_changing_data

_CANDIDATES, _INNER = "state/search/candidates", "state/search/memory/inner/candidates"
_BEST = "state/best_genome"
_OF_THE_GENOME = "state/search", _BEST, "state/archive"
_OF_OPTAX = "/optimizer_state/", "/descent/method/"
_BOUNDS = ".lower", ".upper", ".x0", ".scale"


def save(path: PathLike, state: State) -> None:
    """Write `state` to one file, atomically.

    An existing file is replaced only if it is a sound checkpoint of the same kind of state.

    Raises:
        CheckpointError: The path holds something else, or a run is using it.
    """
    checks.instance("save", "state", state, State, "result.state or the result of init")
    with checkpointing(files.local_path(path), "save", Hosts.of(None, state)) as checkpointer:
        assert checkpointer is not None
        if checkpointer.stored is not None:
            restored(checkpointer.stored, state)
        checkpointer.save({"state": state}, notes_on(state) | {"coding": state.space.coding})


def load(path: PathLike | dict[str, Any], like: State) -> State:
    """The state in a file written by `save` or by `minimize(..., checkpoint=path)`.

    Args:
        path: The file; or the nested dict of arrays that Orbax restores when it has no target.
        like: A state of the same algorithm and space, such as a fresh `init`. It supplies the
            structure, since the file holds only arrays and runs no code. The state of any default
            serves for that of any other. If its bounds differ from the saved ones, those hold, and
            a warning says so.

    Raises:
        CheckpointError: The file is damaged, foreign, or does not match `like`; or its genomes
            would mean other points, as when the options of a `Choice` have changed.
    """
    checks.instance("load", "like", like, State, "algorithm.init(0, space)")
    if isinstance(path, dict):
        stored = files.of_a_tree(path, is_a_default=like.recipe is not None)
        state = _of_a_tree(stored, like)
    else:
        stored = files.read(path)
        state = restored(stored, _like_the_stored(stored, like, like.recipe and recipe_of(stored)))
    identity.require_coding(stored, stored.notes, state.space)
    if "coding" not in stored.notes:  # the settings then tell what the genomes mean
        texts = identity.describe(space=state.space).items()
        compared = {name: text for name, text in texts if not any(part in name for part in _BOUNDS)}
        stored.require(stored.notes.get("settings", {}), compared)
    _warn_of_other_numbers(stored, state, like.replace(space=space_of(stored, like.space)))
    if is_float64(stored) and not precision.has_float64():
        return state  # the state of a host run stays in NumPy, where it keeps its digits
    return jax.tree.map(jnp.asarray, on_the_devices_of(like, state))


def on_the_devices_of(like: State, state: State) -> State:
    """`state` with each array split as that of `like` is, if the user has split the weights."""
    if not meshes.is_split(like.space):
        return state
    examples = named_leaves("state", like)
    placed = lambda path, leaf: meshes.placed_like(examples.get(path_name("state", path)), leaf)
    return jax.tree.map_with_path(placed, state)


def notes_on(state: State) -> dict[str, Any]:
    """What a file must know of a state beyond its arrays."""
    word = lambda sign: "minimize" if sign > 0 else "maximize"
    signs = (state.sign,) if state.archive is None else state.archive.goals.signs
    own = {
        "algorithm": state.algorithm_name,
        "space": type(state.space).__name__,
        "number of batches in a step": state.batches_per_generation,
        "direction": ", ".join(map(word, signs)),
    }
    return {"state": own, "recipe": state.recipe and dataclasses.asdict(state.recipe)}


def is_float64(stored: Contents) -> bool:
    """Whether the run kept its values in float64."""
    return "state/best/value" in stored.arrays and stored.arrays["state/best/value"].itemsize == 8


def recipe_of(stored: Contents, method: str | None = None) -> Recipe | None:
    """The one that is recorded; or else that by which the default would have made such a state."""
    if recorded := stored.notes.get("recipe"):
        return Recipe(**recorded)
    arrays, method = stored.arrays, method or stored.notes.get("state", {}).get("algorithm")
    if method not in METHODS:
        return None
    rows = arrays.get(_INNER if _reevaluates(arrays) else _CANDIDATES)
    batch = arrays[f"{_CANDIDATES}/signs"].shape[-1] if rows is None else rows.shape[-2]
    members = arrays.get("state/search/memory/population") if method == "AdaptiveSMSEMOA" else None
    population = None if members is None else members.shape[-2]
    return Recipe(method, batch, "state/best/violation" in arrays, population)


def _reevaluates(arrays: dict[str, Any]) -> bool:
    """Whether a default's state is that of a run with `data`, whose batches hold its members."""
    return _INNER in arrays and arrays[_INNER].shape[-2] < arrays[_CANDIDATES].shape[-2]


def space_of(stored: Contents, space: Space) -> Space:
    """`space`, with any genes that the file has for pinned variables or a model's settings."""
    genes = (array for name, array in stored.arrays.items() if name.startswith(_BEST))
    lanes = np.size(stored.arrays.get("state/batches", 0))
    if (size := sum(array.size for array in genes) // max(lanes, 1)) in (0, space.size):
        return space
    whole = space.with_pinned().with_settings()
    forms = [whole, space.with_settings()]
    if not any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(space)):
        forms.insert(1, whole.without_pinned())
    return next((form for form in forms if form.size == size), space)


def restored(stored: Contents, like: State, *, skip: str = "") -> State:
    """The saved state, in NumPy arrays."""
    require_writer(stored, "minimize", "save")
    space = space_of(stored, like.space)
    stored = stored._replace(arrays=version_1.with_leaves_stacked(stored.arrays, like, space))
    arrays, expected = stored.arrays, notes_on(like := _with_its_shapes(stored, like))["state"]
    if like.recipe is not None and like.recipe == recipe_of(stored):
        del expected["algorithm"]
    stored.require(stored.notes.get("state", {}), expected)
    if like.archive is not None and like.archive.kept.aux is None:
        is_aux = re.compile(r"state/archive/\w+/aux\b").match  # which only `pareto` keeps
        arrays = {name: array for name, array in arrays.items() if not is_aux(name)}
    arrays = version_1.with_constraints_unlearnt(arrays, named_leaves("state", like))
    return stored._replace(arrays=arrays).restore("state", like, skip=skip)


def _with_its_shapes(stored: Contents, like: State) -> State:
    """`like`, with the shapes that only the file can tell.

    Those are its earlier recipes, its room for given points, and any further genes. An optimizer
    may also have seen one flat vector, so that the file has an array where `like` has a tree.
    """
    arrays, search, space = stored.arrays, like.search, space_of(stored, like.space)
    if not search.batch.are_stored:
        room = {name: arrays.get(f"{_CANDIDATES}/{name}") for name in ("starts", "injected")}
        search = search.replace(candidates=search.candidates.replace(**room))  # type: ignore[attr-defined]
    loose = () if space is like.space else _OF_THE_GENOME

    def as_in_the_file(path: Any, node: Any) -> Any:
        name, is_tree = path_name("state", path), not jax.tree_util.all_leaves([node])
        is_loose = name.startswith(loose) and not is_key(node)
        if not (is_loose or (is_tree and node is not None and any(p in name for p in _OF_OPTAX))):
            return node
        found = arrays.get(name)
        return None if found is None else jax.ShapeDtypeStruct(found.shape, found.dtype)

    like = like.replace(space=space, search=search, earlier=arrays.get("state/earlier"))
    is_leaf = lambda path, node: node is None or path_name("state", path) in arrays
    return jax.tree.map_with_path(as_in_the_file, like, is_leaf=is_leaf, is_leaf_takes_path=True)


def _like_the_stored(stored: Contents, like: State, recipe: Recipe | None) -> State:
    """A state of this `recipe` for the problem of `like`; for None, of the algorithm of `like`."""
    space, reevaluates = space_of(stored, like.space), _reevaluates(stored.arrays)
    if space is not like.space and not like.search.batch.are_stored:  # it then has more leaves
        recipe = recipe or recipe_of(stored, like.algorithm_name)
    elif recipe == like.recipe and reevaluates == _reevaluates(named_leaves("state", like)):
        return like
    if recipe is None:
        return like

    def first(like: State) -> State:
        if like.batches.ndim:
            return jax.vmap(first)(like)
        goals = None if like.archive is None else like.archive.goals
        start = Start(like.key, like.space, None, like.constraints, None, goals, recipe)
        algorithm = as_dtype(algorithm_of(recipe, like.space), like.space.dtype)
        algorithm.check(like.space)
        algorithm = for_changing_data(algorithm, like.space) if reevaluates else algorithm
        return first_state(algorithm, start, like.sign, like.widths)

    shapes = jax.eval_shape(first, like.replace(space=space))
    return shapes.replace(space=space, constraints=like.constraints, recipe=like.recipe and recipe)


def _of_a_tree(stored: Contents, like: State) -> State:
    """A tree has no notes, so the recipe of a default is the one whose paths it has."""
    try:
        return restored(stored, _like_the_stored(stored, like, None))
    except CheckpointError:
        for method in METHODS if like.recipe else ():
            with contextlib.suppress(TypeError, ValueError):  # it does not suit the problem
                return restored(stored, _like_the_stored(stored, like, recipe_of(stored, method)))
        raise


def _warn_of_other_numbers(stored: Contents, saved: State, like: State) -> None:
    """Warn if `like` has bounds or constraints that the saved ones will silently replace."""
    of_file, other = _numbers(saved), _numbers(like)
    for name in (k for k in other if k in of_file and not _agree(of_file[k], other[k])):
        warnings.warn(
            f"{stored.path} was saved with other bounds or settings than `like` has: "
            f"{name} is {of_file[name]}, not {other[name]}. The state keeps the saved ones.",
            UserWarning,
            stacklevel=3,
        )
        return


def _numbers(state: State) -> dict[str, Any]:
    def bounds(node: Any) -> Any:  # a window moves with the run, but the bounds do not
        if isinstance(node, Box) and not isinstance(node.lower, jax.ShapeDtypeStruct):
            return dict(zip(("lower", "upper"), node._bounds, strict=True))
        return node

    space = jax.tree.map(bounds, state.space, is_leaf=lambda node: isinstance(node, Box))
    leaves = named_leaves("space", space) | named_leaves("constraints", state.constraints)
    return {name: leaf for name, leaf in leaves.items() if is_numeric(leaf) and not is_key(leaf)}


def _agree(a: Any, b: Any) -> bool:
    a, b = np.asarray(a), np.asarray(b)
    if a.dtype.kind != "f" or a.shape != b.shape:
        return a.shape != b.shape or a.tobytes() == b.astype(a.dtype).tobytes()
    # One side may have been rounded inward, or to float32.
    rounding = 3 * float(np.finfo(min(a.dtype, b.dtype)).eps)
    a, b = (np.clip(each.astype(float), -1e37, 1e37) for each in (a, b))
    return bool(np.allclose(a, b, rtol=rounding, atol=2e-38, equal_nan=True))
