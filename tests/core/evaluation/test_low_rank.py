"""Each rule for factors against the oracle: the same function on members that are formed."""

import warnings

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import evojax_pop as ep
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.traced_calls import evaluate
from evojax_pop.core.state import candidates_of

pytestmark = pytest.mark.jaxprs
RANKS = [1, pytest.param(5, marks=pytest.mark.slow)]  # above 4, a product sums the ranks


def numbers(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


W = {"a": numbers(4, 6), "b": numbers(6, 4), "v": numbers(4), "stack": numbers(3, 4, 4) / 2}
X, IDS, IMAGES = numbers(5, 4), np.array([[3, 0, 1], [2, 2, 0]]), numbers(2, 7, 6, 4)
GAPS = X[1:] + np.diag(np.float32([np.nan, np.inf, -np.inf, 0]))
IS_KNOWN = np.isfinite(GAPS)


def compare(f, model=W, rank=1, scale=1.0, tolerance=2e-5):
    """The warnings of a run on factors, whose outputs must be those of the formed members."""
    state = ep.LowRankES(7, rank, sigma=0.3).init(1, ep.Unbounded(model, scale))
    both = lambda *rows: [evaluate(Objective(f), state.space, own, state.key)[0] for own in rows]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, expected = jax.jit(both)(state.search.candidates, candidates_of(state))
    for own, right in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert own.dtype == right.dtype
        own, right = np.asarray(own, float), np.asarray(right, float)
        np.testing.assert_allclose(own, right, atol=tolerance * np.nanmax(np.abs(right)))
        assert np.nanmax(np.abs(right[2] - right[3])) > 1e-3  # or the noise would not be tested
    return [str(each.message) for each in caught]


def hidden(w):
    """An activation that differs between the members."""
    return jnp.tanh(X + w["v"])


@jax.custom_vjp
def with_vjp(x, matrix):
    return x @ matrix


with_vjp.defvjp(lambda *own: (with_vjp(*own), None), lambda _, g: (None, None))
with_jvp = jax.custom_jvp(lambda x, matrix: x @ matrix)
with_jvp.defjvp(lambda primals, tangents: (with_jvp(*primals), tangents[0] @ primals[1]))


def layers(w):
    layer = lambda h, matrix: (jnp.tanh(h @ matrix @ w["a"] @ w["b"]), h @ matrix.T)
    return lax.scan(layer, X, w["stack"], reverse=True)


CARRIED = {
    "products": lambda w: (X @ w["a"], w["b"] @ hidden(w).T, w["v"] @ w["a"], w["b"] @ w["v"]),
    "einsum": lambda w: [
        jnp.einsum(spec, left, w["stack"])
        for spec, left in [
            ("ri,lij->rlj", hidden(w)),
            ("lj,lij->li", hidden(w)[:3]),
            ("lj,lij->i", hidden(w)[:3]),
            ("ij,lij->l", hidden(w)[:4]),
            ("l,lij->ji", hidden(w)[0, :3]),
        ]
    ],
    "written out": lambda w: (hidden(w)[0][:, None] * w["a"]).sum(axis=0),
    "layouts": lambda w: (
        hidden(w) @ w["b"].T,
        jnp.tensordot(hidden(w), w["a"].reshape(4, 1, 2, 3), 1),
        jnp.tile(hidden(w), 3) @ w["stack"].reshape(12, 4),
        hidden(w) @ jnp.broadcast_to(w["a"], (2, 4, 6)),
        hidden(w) @ w["a"][::-1, 1::2] @ w["stack"][1, :3],
    ),
    "parts": lambda w: [
        hidden(w) @ own
        for own in (
            *jnp.split(w["a"], 2, axis=1),
            *jnp.unstack(w["stack"]),
            jnp.concatenate([w["a"], X.T, w["b"].T], axis=1),
            jnp.stack([w["a"], w["b"].T]),
            lax.dynamic_slice(w["a"], (0, jnp.argmax(X[0]) + 9), (4, 2)),
            lax.dynamic_slice(w["a"], (0, jnp.int32(-9)), (4, 2)),
            lax.dynamic_slice(w["a"], (0, jnp.int32(-2)), (4, 2), allow_negative_indices=False),
        )
    ],
    "arithmetic": lambda w: [
        hidden(w) @ own
        for own in (
            1 - w["a"] / 3,
            -w["a"] * numbers(6) + w["b"].T,
            jnp.where(numbers(4, 6) > 0, w["a"], 0) * numbers(4, 6),
            X[:4] + 2 * w["a"] @ w["b"],
            lax.stop_gradient(jnp.array(w["a"])),
        )
    ],
    "penalties": lambda w: (
        jnp.sum((w["a"] - 1) ** 2),
        jnp.square(w["stack"]).mean(axis=(0, 2)),
        (w["a"] * w["b"].T).sum(axis=1),
        jnp.broadcast_to(w["a"], (3, 4, 6)).sum(),
    ),
    "masks": lambda w: (
        jnp.where(IS_KNOWN, (w["stack"][0] - GAPS) ** 2, 0).sum(),
        hidden(w) @ jnp.where(IS_KNOWN, w["stack"][0] * GAPS, 1),
        hidden(w) @ jnp.where(IS_KNOWN, w["stack"][0] / IS_KNOWN, w["stack"][1]),
    ),
    "look-ups": lambda w: (
        jnp.tanh(w["a"][IDS] + w["b"].T[:3]) @ w["a"].T,
        w["a"][jnp.argmax(hidden(w), axis=1)],
        jnp.asarray(w["b"])[jnp.argmax(hidden(w)[0])],
        jnp.take(w["a"], IDS + 2, axis=0),
        jnp.take(w["a"], IDS + 3, axis=1, mode="fill", fill_value=7),
        jnp.take_along_axis(w["a"], np.array([[1], [5], [0], [2]]), axis=1),
        w["stack"][IDS[1], :, IDS[0]],
        hidden(w) @ w["stack"][IDS[1]],
    ),
    "calls": lambda w: [
        call(hidden(w), w["a"])
        for call in (jax.jit(jnp.matmul), jax.checkpoint(jnp.matmul), with_jvp, with_vjp)
    ],
    "scan": layers,
    "loops": lambda w: (
        lax.fori_loop(0, 3, lambda at, h: jnp.tanh(h @ w["stack"][at]), X),
        lax.scan(lambda own, _: ((own[0] @ own[1], own[1]), None), (X, w["stack"][0]), length=2)[0][
            0
        ],
        lax.while_loop(
            lambda own: (own[0] < 3) & ((own[1] @ w["a"])[0, 0] < 9),
            lambda own: (own[0] + 1 + (w["v"][0] > W["v"][0]), own[1] @ w["stack"][0]),
            (0, X),
        )[1],
    ),
    "branches": lambda w: [
        lax.cond(flag, lambda own: X @ own["a"], lambda own: X @ own["b"].T, w)
        for flag in (w["v"][0] > W["v"][0], jnp.sum(X) > 0)
    ],
}


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("case", CARRIED)
def test_a_rule_agrees_with_the_oracle_and_forms_nothing(case, rank):
    assert compare(CARRIED[case], rank=rank) == []


def convolved(
    w, kernel, layout=("NHWC", "HWIO", "NHWC"), strides=(1, 1), padding="SAME", **options
):
    images = jnp.transpose(jnp.tanh(IMAGES + w["v"]), ["NHWC".index(axis) for axis in layout[0]])
    return lax.conv_general_dilated(
        images, kernel, strides, padding, dimension_numbers=layout, **options
    )


@pytest.mark.parametrize("rank", RANKS)
def test_convolutions(rank):
    shapes = {"k": (3, 2, 4, 6), "point": (1, 1, 4, 5), "deep": (3, 3, 1, 8), "flat": (24, 5)}
    model = {name: numbers(*shape) for name, shape in shapes.items()} | {"v": W["v"]}
    f = lambda w: (
        convolved(w, w["k"]),
        convolved(w, w["k"].transpose(3, 2, 0, 1), ("NCHW", "OIHW", "CNWH"), (2, 1), "VALID"),
        convolved(w, w["k"], padding=[(2, -1), (0, 3)], lhs_dilation=(2, 1), rhs_dilation=(1, 2)),
        convolved(w, w["k"][:, :, :2], feature_group_count=2),
        convolved(w, w["point"]),
        convolved(w, w["deep"], feature_group_count=4),
        convolved(w, w["flat"].reshape(3, 2, 4, 5), strides=(1, 2)),
        convolved(w, w["flat"][:12, :4].reshape(3, 2, 2, 4), feature_group_count=2),
        lax.conv_transpose(IMAGES, w["k"], (2, 2), "SAME"),
    )
    assert compare(f, model, rank) == []


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda w: X @ jnp.tanh(w["a"]) @ w["b"], "x['a'] (tanh)"),
        (lambda w: X @ w["b"].reshape(4, 6), "x['b'] (reshape)"),
        (lambda w: X @ (w["a"].T * w["v"]).T, "x['a'] (transpose)"),
        (lambda w: X @ w["a"].astype(jnp.int32), "x['a'] (convert_element_type)"),
        (lambda w: lax.fori_loop(0, 2, lambda _, own: own * own, w["a"]), "x['a'] (scan)"),
    ],
)
def test_without_a_rule_that_matrix_is_formed_and_named(f, cause):
    (text,) = compare(f)
    assert f"does with {cause}." in text
    assert compare(f) == []


def test_full_rank_noise_and_scales_for_single_weights():
    assert compare(layers, rank=None) == []
    scale = {"a": np.float32(W["a"] > 0), "b": np.float32([1, 2, 3, 4]), "v": 0.5, "stack": 1.0}
    assert compare(layers, scale=scale) == []


STEPS = {
    "transposed": lambda m, other: m.T,
    "reversed": lambda m, other: m[::-1],
    "picked": lambda m, other: m[np.array([2, 0, 0, 3])],
    "scaled": lambda m, other: m * X[0] - 1,
    "added": lambda m, other: m + other,
    "times": lambda m, other: m * other,
    "product": lambda m, other: jax.jit(jnp.matmul)(other, m),
    "applied": lambda m, other: X[:4] @ m,
    "joined": lambda m, other: jnp.concatenate([m, other], axis=1)[:, 2:6],
    "regrouped": lambda m, other: m.reshape(2, 2, 4).transpose(1, 0, 2).reshape(4, 4),
    "mixed": lambda m, other: m.reshape(2, 8).T.reshape(4, 4),
    "gaps added": lambda m, other: jnp.where(IS_KNOWN, m - GAPS, other),
    "gaps as factors": lambda m, other: jnp.where(IS_KNOWN, (m + other) * GAPS, 0),
    "gaps squared": lambda m, other: jnp.where(IS_KNOWN, (m + GAPS) ** 2, 0) / 4,
    "gaps cut off": lambda m, other: jnp.concatenate([other * GAPS, m, m + GAPS])[4:8],
    "squashed": lambda m, other: jnp.sin(m),
    "looped": lambda m, other: lax.scan(lambda h, row: (h @ m / 2, h * row), X[0], other)[1],
    "branched": lambda m, other: lax.cond(
        other[0, 0] > W["stack"][1, 0, 0], jnp.add, jnp.dot, m, X[1:]
    ),
}


@pytest.mark.slow
@settings(max_examples=16)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=3, max_size=7), st.sampled_from([1, 2, 6]))
def test_random_programs(names, rank):
    def f(w):
        matrix, other = w["stack"][0], w["stack"][1]
        for name in names:
            matrix = STEPS[name](matrix, other)
        return hidden(w) @ matrix

    compare(f, rank=rank, tolerance=1e-4)


class Linen(nn.Module):
    dtype: type

    @nn.compact
    def __call__(self, ids):
        own = {"dtype": self.dtype, "param_dtype": self.dtype}
        embed = nn.Embed(4, 8, **own)
        h = embed(ids) + self.param("places", nn.initializers.ones, (3, 8), self.dtype)
        h += nn.MultiHeadDotProductAttention(2, **own)(nn.LayerNorm(**own)(h))
        cell = nn.OptimizedLSTMCell(8, recurrent_kernel_init=nn.initializers.ones, **own)
        h = nn.RNN(cell)(nn.Conv(8, 2, **own)(h))
        return embed.attend(h)


def random_like(shapes):
    return jax.tree.map(lambda own: (numbers(*own.shape) / 3).astype(own.dtype), shapes)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(jnp.float32, 1e-4), (jnp.bfloat16, 0.1)])
def test_a_linen_model(dtype, tolerance):
    weights = random_like(jax.eval_shape(Linen(dtype).init, jax.random.key(0), IDS))
    assert compare(lambda w: Linen(dtype).apply(w, IDS), weights, tolerance=tolerance) == []


def test_an_nnx_model(nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Embed(4, 6, rngs=rngs), nnx.Linear(6, 2, rngs=rngs))
    assert compare(lambda own: own(IDS), model) == []


@pytest.mark.slow
def test_equinox_models():
    key = jax.random.key(0)
    model = (
        eqx.nn.Conv1d(2, 4, 3, key=key),
        eqx.nn.MLP(3, 2, 5, 1, key=key),
        eqx.nn.GRUCell(4, 2, key=key),
    )

    def f(own):
        h = own[0](X.T[:2])
        return own[2](h[:, 0], jax.vmap(own[1])(h)[0])

    assert compare(f, model) == []
