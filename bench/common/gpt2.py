"""distilgpt2 from Hugging Face, as a plain JAX forward pass."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from safetensors import safe_open

NAME, LAYERS, HEADS = "distilbert/distilgpt2", 6, 12


def tokens():
    """The text of each token, in the order of their numbers."""
    numbers = json.loads(Path(hf_hub_download(NAME, "vocab.json")).read_text("utf-8"))
    return [text.replace("\u0120", " ") for text in sorted(numbers, key=numbers.get)]


def weights():
    """By their names in the file, without the constant masks."""
    with safe_open(hf_hub_download(NAME, "model.safetensors"), "numpy") as file:
        names = [name for name in file.keys() if not name.endswith(".attn.bias")]  # noqa: SIM118
        read = lambda name: jnp.array(file.get_tensor(name)).block_until_ready()
        return {name.removeprefix("transformer."): read(name) for name in names}


def next_logits(model, ids):
    """For the token that follows each row of `ids`."""

    def normalized(h, name):
        centered = h - h.mean(axis=-1, keepdims=True)
        spread = jnp.sqrt(jnp.square(centered).mean(axis=-1, keepdims=True) + 1e-5)
        return centered / spread * model[f"{name}.weight"] + model[f"{name}.bias"]

    linear = lambda h, name: h @ model[f"{name}.weight"] + model[f"{name}.bias"]
    h = model["wte.weight"][ids] + model["wpe.weight"][: ids.shape[1]]
    for at in range(LAYERS):
        mixed = linear(normalized(h, f"h.{at}.ln_1"), f"h.{at}.attn.c_attn")
        q, k, v = (own.reshape(*ids.shape, HEADS, -1) for own in jnp.split(mixed, 3, axis=-1))
        scores = jnp.einsum("bshk,bthk->bhst", q, k) / q.shape[-1] ** 0.5
        shares = jax.nn.softmax(jnp.where(np.tri(ids.shape[1], dtype=bool), scores, -1e9))
        h += linear(
            jnp.einsum("bhst,bthk->bshk", shares, v).reshape(h.shape), f"h.{at}.attn.c_proj"
        )
        wide = jax.nn.gelu(linear(normalized(h, f"h.{at}.ln_2"), f"h.{at}.mlp.c_fc"))
        h += linear(wide, f"h.{at}.mlp.c_proj")
    return normalized(h[:, -1], "ln_f") @ model["wte.weight"].T
