import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from evojax_pop.kernels.buffers import Packing
from tests.helpers import assert_identical

DTYPES = st.sampled_from(["bool", "i1", "u2", "i4", "u4", "i8", "f2", "f4", "f8", "c8"])
LEAVES = st.lists(arrays.arrays(DTYPES, arrays.array_shapes(min_dims=0, min_side=0)), max_size=5)


def test_any_leaves_come_back_with_every_bit(x64):
    @given(LEAVES)
    def check(leaves):
        packing = Packing.of(leaves)
        repacked = jax.jit(lambda parts: packing.pack(packing.unpack(parts)))
        found = packing.unpack_on_host(repacked(packing.pack(leaves, np)))
        described = lambda a: (a.shape, a.dtype, np.asarray(a).tobytes())
        assert list(map(described, found)) == list(map(described, leaves))

    check()


def test_keys_weak_types_and_large_arrays_stay_apart():
    tree = jax.random.key(1), jnp.asarray(2.0), jnp.ones(5000), jnp.arange(3), jnp.ones(2, bool)
    packing = Packing.of(tree)
    buffer, *alone = parts = packing.pack(tree)
    assert buffer.shape == (5,) and all(a is b for a, b in zip(alone, tree[:3], strict=True))
    assert_identical(packing.unpack(parts), tree)
