"""The forms that an accelerator gets, run on the CPU to learn how many turns their loops take."""

import collections
import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.kernels import loops


@contextlib.contextmanager
def _traced_with(while_loop):
    """Each loop is labelled by its place in the trace."""
    places = iter(range(10**9))
    labelled = lambda *arguments: while_loop(f"loop_{next(places)}", *arguments)
    portable = lambda *arguments, default, **others: default(*arguments)
    with (
        mock.patch.object(jax.lax, "platform_dependent", portable),
        mock.patch.object(loops, "while_loop", labelled),
    ):
        yield


def with_labels(function):
    """The function, with its loops named in the compiled program."""
    plain = loops.while_loop

    def named(label, *arguments):
        with jax.named_scope(label):
            return plain(*arguments)

    def traced(*arguments):
        with _traced_with(named):
            return function(*arguments)

    return traced


def turn_counter(function):
    """Returns `count(*arguments)`, which gives the mean turns of each loop, and the result."""
    plain, seen = loops.while_loop, collections.defaultdict(list)

    def counted(label, goes_on, body, first):
        turn = lambda carry: (carry[0] + 1, body(carry[1]))
        turns, last = plain(lambda carry: goes_on(carry[1]), turn, (jnp.int32(0), first))
        jax.debug.callback(lambda turns: seen[label].append(int(turns)), turns)
        return last

    @jax.jit
    def traced(*arguments):
        with _traced_with(counted):
            return function(*arguments)

    def count(*arguments):
        seen.clear()
        result = jax.block_until_ready(traced(*arguments))
        jax.effects_barrier()
        means = {label: float(np.mean(own)) for label, own in seen.items()}
        return collections.defaultdict(float, means), result

    return count
