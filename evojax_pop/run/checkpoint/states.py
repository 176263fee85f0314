"""Saving and loading one state by hand."""

from typing import Any

import jax
import jax.numpy as jnp

from evojax_pop import compat
from evojax_pop.core.perturbations import Perturbations
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.state import State
from evojax_pop.default.resuming import algorithm_to_load, algorithm_to_resume
from evojax_pop.run.checkpoint import files, identity
from evojax_pop.run.checkpoint.files import PathLike
from evojax_pop.run.hosts import Hosts
from evojax_pop.support import checks, precision
from evojax_pop.support.trees import as_dtype


def save(path: PathLike, state: State) -> None:
    """Write `state` to one file, atomically.

    An existing file is replaced only if it is a sound checkpoint of the same kind of state.

    Raises:
        CheckpointError: The path holds something else.
    """
    checks.instance("save", "state", state, State, "result.state or the result of init")
    if files.local_path(path).exists():
        files.read(path).state(state)
    files.write(path, state, {}, {}, Hosts.of(None, state))


def load(path: PathLike | dict[str, Any], like: State) -> State:
    """The state in a file written by `save` or by `minimize(..., checkpoint=path)`.

    Args:
        path: The file; or the nested dict of arrays that Orbax restores when it has no target.
        like: A state of the same algorithm and space, such as a fresh `init`. It supplies the
            structure, since the file holds only arrays and runs no code. If its bounds differ
            from the saved ones, those hold, and a warning says so.

    Raises:
        CheckpointError: The file is damaged, foreign, or does not match `like`; or its genomes
            would mean other points, as when the options of a `Choice` have changed.
    """
    checks.instance("load", "like", like, State, "algorithm.init(0, space)")
    contents = files.of_a_tree(path) if isinstance(path, dict) else files.read(path)
    like = _like_the_stored_default(contents, like)
    state = contents.state(like)
    identity.require_coding(contents, state.space)
    like = like.replace(space=compat.stored_space(contents.arrays, like.space))
    identity.warn_of_other_numbers(contents, state, like)
    if contents.is_float64 and not precision.has_float64():
        return state  # the state of a host run stays in NumPy, where it keeps its digits
    return jax.tree.map(jnp.asarray, state)


def _like_the_stored_default(contents: files.Contents, like: State) -> State:
    """`like`; or if that is of one default and the file of another, a state of the other."""
    maker = contents.maker and algorithm_to_load(like, *contents.maker, contents.arrays)
    space = compat.stored_space(contents.arrays, like.space)
    if space is not like.space and isinstance(like.search.candidates, Perturbations):
        like, batch = like.replace(space=space), len(like.search.candidates)  # with more leaves
        maker = maker or algorithm_to_resume(None, like.algorithm_name, batch, contents.arrays)
    if maker is None:
        return like

    def first(like: State) -> State:
        if like.batches.ndim:
            return jax.vmap(first)(like)
        goals = None if like.archive is None else like.archive.goals
        start = Start(like.key, like.space, None, like.constraints, goals=goals)
        return first_state(as_dtype(maker, like.space.dtype), start, like.sign, like.widths)

    return jax.eval_shape(first, like).replace(space=like.space, constraints=like.constraints)
