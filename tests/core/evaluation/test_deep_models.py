"""Models with many leaves of one shape: the outputs of formed members, from a short program."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from evojax_pop.core import stacks
from evojax_pop.core.state import candidates_of
from tests.core.evaluation.test_low_rank import compare, numbers
from tests.helpers import count_equations

pytestmark = pytest.mark.jaxprs
X = numbers(5, 4)


def model_of(depth, dtype=np.float32):
    """Its names sort in another order than that of its layers."""
    matrices, biases = numbers(depth, 4, 4).astype(dtype) / 2, numbers(depth, 4).astype(dtype)
    layers = {f"layer{at}": {"w": matrices[at], "b": biases[at]} for at in range(depth)}
    return layers | {"head": numbers(4, 3).astype(dtype)}


def layers_of(model):
    return [model[f"layer{at}"] for at in range(len(model) - 1)]


def chain(model, layer=lambda h, own, at: h + jax.nn.relu(h @ own["w"] + own["b"]) / 4):
    hidden = X
    for at, own in enumerate(layers_of(model)):
        hidden = layer(hidden, own, at)
    return hidden @ model["head"]


def collected(model):
    return sum([jnp.tanh(X @ own["w"] + own["b"]).mean() for own in layers_of(model)])


def with_skips(model):
    hidden, kept = X, []
    for own in layers_of(model):
        kept.append(hidden := jnp.tanh(hidden @ own["w"]))
    for own, skip in zip(layers_of(model)[::-1], kept[::-1], strict=True):
        hidden = jnp.tanh(hidden @ own["w"].T + own["b"]) + skip
    return hidden, kept[5]


def with_constants(model):
    masks = list(map(jnp.asarray, numbers(len(model), 4)))
    return chain(model, lambda h, own, at: jnp.tanh(h @ own["w"] * masks[at]))


REPEATING = {
    "chain": chain,
    "inside jit": jax.jit(chain),
    "collected": collected,
    "skips": with_skips,
    "constants": with_constants,
    "two kinds in turn": lambda model: chain(
        model, lambda h, own, at: (jnp.sin, jnp.tanh)[at % 2](h @ own["w"])
    ),
    "a shared weight": lambda model: chain(
        model, lambda h, own, at: jnp.tanh(h @ own["w"] @ model["head"] @ model["head"].T / 4)
    ),
}
IRREGULAR = {
    "numbers that differ": lambda model: chain(
        model, lambda h, own, at: jnp.tanh(h @ own["w"] + at / 9)
    ),
    "calls that differ": lambda model: chain(
        model, lambda h, own, at: jax.jit(lambda h, w: jnp.tanh(h @ w + at // 7))(h, own["w"])
    ),
    "one layer is wired otherwise": lambda model: chain(
        model, lambda h, own, at: jnp.tanh(h @ own["w"]) + (h * 1, X * h)[at == 6]
    ),
    "weights are passed on": lambda model: [X @ w for w in [o["w"].T for o in layers_of(model)]],
}


@pytest.mark.parametrize("name", REPEATING | IRREGULAR)
def test_the_outputs_are_those_of_formed_members(name):
    assert not compare((REPEATING | IRREGULAR)[name], model_of(14), tolerance=1e-4)


@pytest.mark.parametrize(("rank", "dtype"), [(5, "float32"), (None, "float32"), (1, jnp.bfloat16)])
def test_any_rank_and_precision(rank, dtype):
    tolerance = 1e-4 if dtype == "float32" else 0.03
    assert not compare(chain, model_of(9, dtype), rank, tolerance=tolerance)


class Residual(nn.Module):
    depth: int

    @nn.compact
    def __call__(self, hidden):
        for _ in range(self.depth):
            hidden += nn.Dense(4)(nn.gelu(nn.Dense(6)(nn.LayerNorm()(hidden))))
        return hidden


def flax_case(depth):
    model = Residual(depth)
    shapes = jax.eval_shape(model.init, jax.random.key(0), X)
    return lambda own: model.apply(own, X), jax.tree.map(lambda a: numbers(*a.shape), shapes)


CASES = {name: lambda depth, f=f: (f, model_of(depth)) for name, f in REPEATING.items()}
CASES |= {"flax": flax_case, "bfloat16": lambda depth: (chain, model_of(depth, jnp.bfloat16))}


@pytest.mark.parametrize("name", CASES)
def test_a_step_does_not_grow_with_the_depth(name):
    def equations(depth):
        f, model = CASES[name](depth)
        loss = lambda own: sum(leaf.sum() for leaf in jax.tree.leaves(f(own)))
        algorithm = ep.LowRankES(6)
        state = jax.eval_shape(lambda: algorithm.init(0, ep.Unbounded(model)))
        count = count_equations(lambda state: algorithm.step(state, loss), state)
        return np.array([count, len(jax.tree.leaves(model))])

    # Stacking the scales takes a few equations for each leaf. A layer of its own would take dozens.
    more_equations, more_leaves = equations(32) - equations(16)
    assert more_equations <= 4 * more_leaves


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.01)], ids=["adaptive", "optax"])
def test_a_step_moves_each_leaf_along_its_own_noise(optimizer):
    model = model_of(9)
    scale = jax.tree.map(lambda leaf: 1 + abs(leaf[0]), model)  # whose shapes differ from leaves'
    algorithm = ep.LowRankES(8, sigma=0.1, optimizer=optimizer)
    state = algorithm.init(0, space := ep.Unbounded(model, scale))
    assert len(state.search.candidates.groups) == 2
    members, values = np.asarray(candidates_of(state)), numbers(8)
    np.testing.assert_array_equal(members[0], space.encode(model))
    told = algorithm.tell(state, values)
    move = space.encode(algorithm.mean(told)) - members[0]
    expected = -(values.argsort().argsort() - 3.5) @ (members - members[0])
    np.testing.assert_allclose(
        move / np.linalg.norm(move), expected / np.linalg.norm(expected), atol=1e-4
    )
    np.testing.assert_allclose(space.encode(told.best_x), members[values.argmin()], atol=1e-6)


def test_a_state_whose_leaves_were_stored_one_by_one_is_stacked(tmp_path, monkeypatch):
    space, algorithm = ep.Unbounded(model_of(9)), ep.LowRankES(8)
    with monkeypatch.context() as patch:
        patch.setattr(stacks, "_LEAST_LAYERS", 99)
        jax.clear_caches()
        old = algorithm.tell(algorithm.init(0, space), numbers(8))
        ep.save(tmp_path / "old.npz", old)
    jax.clear_caches()
    new = ep.load(tmp_path / "old.npz", algorithm.init(1, space))
    assert new.search.candidates.groups and not old.search.candidates.groups
    for read in algorithm.mean, algorithm.spread:
        np.testing.assert_allclose(*(space.encode(read(each)) for each in (old, new)), rtol=1e-6)
