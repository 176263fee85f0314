"""Models in plain JAX. Each function gives weights, `loss(weights, rows)` and a maker of rows."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax


def _drawing(seed):
    random = np.random.default_rng(seed)
    return lambda *shape, fan=1: jnp.asarray(random.normal(size=shape) / fan**0.5, jnp.float32)


def _labelled(draw, *shape):
    return lambda count: (draw(count, *shape), jnp.arange(count) % 10)


def _cross_entropy(logits, labels):
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def dense_logits(weights, signal):
    for matrix, bias in weights[:-1]:
        signal = jax.nn.relu(signal @ matrix + bias)
    return signal @ weights[-1][0] + weights[-1][1]


def dense(width=1024, seed=0, inputs=64):
    draw, sizes = _drawing(seed), [(inputs, width), (width, width), (width, 10)]
    weights = [(draw(a, b, fan=a), jnp.zeros(b)) for a, b in sizes]
    loss = lambda weights, rows: _cross_entropy(dense_logits(weights, rows[0]), rows[1])
    return weights, loss, _labelled(draw, inputs)


def _normalized(h, gain):
    return gain * h * lax.rsqrt(jnp.square(h).mean(axis=-1, keepdims=True) + 1e-5)


def transformer(width=256, seed=0, words=512, length=8, depth=2):
    """With tied embeddings, and stacked layers under `scan`. A row is a sequence."""
    draw, heads = _drawing(seed), 4
    layers = {
        "qkv": draw(depth, width, 3, heads, width // heads, fan=width),
        "out": draw(depth, heads, width // heads, width, fan=width),
        "up": draw(depth, width, 4 * width, fan=width),
        "down": draw(depth, 4 * width, width, fan=4 * width),
        "gains": [jnp.ones((depth, width))] * 2,
    }
    tables = {"words": draw(words, width, fan=width), "places": draw(length, width, fan=width)}

    def block(h, layer):
        q, k, v = jnp.einsum("btd,dchk->cbhtk", _normalized(h, layer["gains"][0]), layer["qkv"])
        scores = q @ k.swapaxes(2, 3) / (width // heads) ** 0.5
        shares = jax.nn.softmax(jnp.where(np.tri(length, dtype=bool), scores, -1e9))
        h += jnp.einsum("bhtk,hkd->btd", shares @ v, layer["out"])
        wide = jax.nn.gelu(_normalized(h, layer["gains"][1]) @ layer["up"])
        return h + wide @ layer["down"], None

    def loss(weights, ids):
        h = lax.scan(block, weights["words"][ids[:, :-1]] + weights["places"], weights["layers"])[0]
        return _cross_entropy(_normalized(h, 1) @ weights["words"].T, ids[:, 1:])

    random = np.random.default_rng(seed)
    rows = lambda count: jnp.asarray(random.integers(words, size=(count, length + 1)))
    return tables | {"layers": layers}, loss, rows


def convolutional(width=64, seed=0):
    """Three layers on images of 8 x 8."""
    draw, sizes = _drawing(seed), [(3, width), (width, 2 * width), (2 * width, 2 * width)]
    layers = [(draw(3, 3, a, b, fan=4.5 * a), jnp.zeros(b)) for a, b in sizes]

    def loss(weights, rows):
        h, layout = rows[0], ("NHWC", "HWIO", "NHWC")
        for stride, (kernel, bias) in zip((1, 2, 1), weights["layers"], strict=True):
            h = lax.conv_general_dilated(h, kernel, (stride,) * 2, "SAME", dimension_numbers=layout)
            h = jax.nn.relu(h + bias)
        return _cross_entropy(h.mean(axis=(1, 2)) @ weights["head"], rows[1])

    weights = {"layers": layers, "head": draw(2 * width, 10, fan=2 * width)}
    return weights, loss, _labelled(draw, 8, 8, 3)


def recurrent(width=512, seed=0, steps=8):
    """A gated policy that steers a point to the origin, inside `scan`. A row is an episode."""
    draw = _drawing(seed)
    weights = {
        "sense": draw(8, 2 * width, fan=8),
        "recur": draw(width, 2 * width, fan=width),
        "bias": jnp.zeros(2 * width),
        "act": draw(width, 8, fan=width),
    }

    def loss(weights, starts):
        def step(carry, _):
            place, h = carry
            mixed = place @ weights["sense"] + h @ weights["recur"] + weights["bias"]
            gate, news = jnp.split(mixed, 2, axis=1)
            h += jax.nn.sigmoid(gate) * (jnp.tanh(news) - h)
            place += 0.3 * jnp.tanh(h @ weights["act"])
            return (place, h), jnp.square(place).mean()

        return lax.scan(step, (starts, jnp.zeros((len(starts), width))), length=steps)[1].mean()

    return weights, loss, lambda count: draw(count, 8)
