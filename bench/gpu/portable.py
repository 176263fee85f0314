"""The forms that an accelerator gets, chosen by hand, and how many turns their loops take."""

import collections
import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from evojax_pop.kernels import loops
from evojax_pop.run import accelerators


@contextlib.contextmanager
def forms(plain=None):
    """Trace the forms for accelerators, but for the one named `plain`. Yields the names met."""
    met = set()

    def chosen(*arguments, cpu, default):
        module, function = default.__module__.rpartition(".")[2], default.__qualname__
        met.add(name := f"{module}.{function.partition('.<locals>')[0]}")
        return (cpu if name == plain else default)(*arguments)

    with mock.patch.object(jax.lax, "platform_dependent", chosen):
        yield met


def stand_in_for_an_accelerator():
    """For the rest of this process, the CPU takes the paths of an accelerator."""
    portable = lambda *arguments, cpu, default: default(*arguments)
    mock.patch.object(jax.lax, "platform_dependent", portable).start()
    accelerators._is_there = lambda: True


@contextlib.contextmanager
def _traced_with(while_loop):
    """Each loop is labelled by its place in the trace."""
    places = iter(range(10**9))
    labelled = lambda *arguments: while_loop(f"loop_{next(places)}", *arguments)
    with forms(), mock.patch.object(loops, "while_loop", labelled):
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
