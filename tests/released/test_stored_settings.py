"""A stored run that searched a model's settings or statistics keeps their genes."""

import pickle
import shutil

import chex
import jax
import orbax.checkpoint as ocp
import pytest

import evojax_pop as ep
from tests.fixtures.settings import CASES, FOLDER, run, squares


@pytest.mark.parametrize("name", CASES)
def test_it_opens_whole_and_goes_on(name, tmp_path):
    old = pickle.loads((FOLDER / "results.pickle").read_bytes())[name]
    (space, algorithm), path = CASES[name], shutil.copy(FOLDER / f"{name}.safetensors", tmp_path)
    like = algorithm.init(0, space)
    assert like.best_row.size < old.state.best_row.size
    tree = ocp.StandardCheckpointer().restore((FOLDER / "orbax").resolve())[name]
    for source, target in (path, like), (path, jax.eval_shape(lambda: like)), (tree, like):
        chex.assert_trees_all_equal(ep.load(source, target).best_x, old.x)
    chex.assert_trees_all_equal(run(name, 3, path).x, old.x)
    following = algorithm.step(old.state, squares)
    chex.assert_trees_all_close(run(name, 4, path).x, following.best_x, atol=1e-5)
