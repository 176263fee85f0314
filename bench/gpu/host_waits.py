"""How often Python waits for the device in a run of 1,000 steps: python -m bench.gpu.host_waits

A wait is the first read of an array that a program has made, or a call that blocks on one.
"""

import contextlib
import itertools
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common.timing import print_header, print_row


@contextlib.contextmanager
def counted_reads():
    """Yields a dict that fills with the arrays that are read."""
    read, kind = {}, type(jnp.zeros(()))

    def noting(function):
        def noted(value, *others, **options):
            read.update({id(a): a for a in jax.tree.leaves(value) if isinstance(a, kind)})
            return function(value, *others, **options)

        return noted

    methods = "__array__", "__bool__", "__float__", "__index__", "__int__", "block_until_ready"
    ways = (np, "asarray"), (np, "array"), *((kind, name) for name in methods)
    with contextlib.ExitStack() as patches:
        for owner, name in ways:
            patches.enter_context(mock.patch.object(owner, name, noting(getattr(owner, name))))
        yield read


def loss(x, batch=0.0):
    return jnp.mean((x - batch) ** 2)


def waits(steps=1000, **options):
    """Those of a second run, since compiling would lengthen the first one's stretches."""
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder, counted_reads() as read:
            own = {name: make(Path(folder)) for name, make in options.items()}
            result = ep.minimize(
                loss, ep.Box(-2, 2, shape=30), ep.OpenES(64), generations=steps, **own
            )
    assert result.nit == steps
    return len(read)


_BATCHES = np.random.default_rng(0).normal(size=(50, 30)).astype(np.float32)
DATA = {
    "No data": {},
    "Arrays": {"data": lambda _: _BATCHES},
    "A loader": {"data": lambda _: itertools.cycle(_BATCHES)},
}
WATCHERS = {
    "Alone": {},
    "progress": {"progress": lambda _: True},
    "checkpoint": {"checkpoint": lambda folder: folder / "run"},
    "target": {"target": lambda _: -1.0},
    "callback": {"callback": lambda _: lambda state: None},
}

if __name__ == "__main__":
    rows = {
        name: [waits(**data, **own) for own in WATCHERS.values()] for name, data in DATA.items()
    }
    print_header("Data", *WATCHERS)
    for name, cells in rows.items():
        print_row(name, *cells)
