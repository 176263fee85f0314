"""`ep.load` opens a default's file, whatever `minimize` knew of the objective's cost."""

import functools

import jax
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.core.space import as_space
from tests.helpers import assert_identical, named

REALS = ep.Box(0, 1, shape=2)
MIXED = {"a": ep.Box(0, 1), "n": ep.Integer(1, 9)}


def shapes(algorithm, space, objectives=1):
    goals = {"objectives": objectives} if objectives > 1 else {}
    return jax.eval_shape(lambda: algorithm.init(0, space, **goals))


def saved(path, algorithm, space, **options):
    """A state that costs no compiling."""
    blank = shapes(algorithm, space, **options)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), blank)
    ep.save(path, state := state.replace(space=as_space(space)))
    return state


@pytest.mark.filterwarnings("ignore:.*differ")
@pytest.mark.parametrize(
    ("space", "budget", "cheap", "options"),
    [
        (REALS, 6, True, {}),
        (REALS, 40, True, {}),
        (REALS, 40, True, {"parallel": 8}),
        (REALS, 40, True, {"noisy": True}),
        (REALS, 400, False, {}),
        (REALS, 1500, False, {"objectives": 2}),
        (ep.Box(0, 1, shape=40), 200, False, {}),
        (ep.Bits(30), 400, False, {}),
        (MIXED, 1500, False, {}),
    ],
)
def test_the_default_for_an_unknown_cost_opens_the_file(space, budget, cheap, options, tmp_path):
    goals = {"objectives": options.get("objectives", 1)}
    chosen = ep.default_algorithm(space, budget, cheap=cheap, **options)
    state = saved(tmp_path / "run", chosen, space, **goals)
    unaware = ep.default_algorithm(space, budget, **options)
    assert unaware.default.recipe.method != chosen.default.recipe.method
    assert_identical(ep.load(tmp_path / "run", like := shapes(unaware, space, **goals)), state)
    tree = {}  # as Orbax restores it without a target
    for name, leaf in named("", state).items():
        *parents, last = name.split("/")[1:]
        functools.reduce(lambda node, own: node.setdefault(own, {}), parents, tree)[last] = leaf
    assert_identical(ep.load(tree, like).search, state.search)


@pytest.mark.parametrize(
    ("stored", "like"),
    [
        (ep.default_algorithm(REALS, 400), ep.DE()),
        (ep.DE(), ep.default_algorithm(REALS, 400)),
        (ep.CMAES(), ep.OnePlusOneES()),
        (ep.Surrogate(2), ep.Surrogate(3)),
    ],
)
def test_a_named_algorithm_opens_only_its_own(stored, like, tmp_path):
    saved(tmp_path / "run", stored, REALS)
    with pytest.raises(ep.CheckpointError, match="different run"):
        ep.load(tmp_path / "run", shapes(like, REALS))
