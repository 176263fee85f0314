"""What a traced function would silently get wrong."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import sphere

DE, BOX = ep.DE(6), ep.Box(-1, 1, shape=2)
SPACE = {"opt": ep.Choice(["adam", "sgd"]), "net": {"x": ep.Box(-1, 1)}, "jobs": 1}


def by_text(h):
    return h["net"]["x"] ** 2 if h["opt"] == "adam" else h["net"]["x"] + 1


def traced(call):
    return jax.eval_shape(call)


def run(fun, space=SPACE, **options):
    return traced(lambda: ep.minimize(fun, space, DE, generations=1, **options).fun)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ep.minimize(by_text, SPACE, DE, generations=1),
        lambda: run(jax.jit(by_text)),
        lambda: run(ep.stochastic(lambda h, key: by_text(h))),
        lambda: run(ep.batched(by_text)),
        lambda: traced(lambda: ep.pareto(lambda h: (by_text(h), 1.0 * h["net"]["x"]), SPACE).fun),
        lambda: ep.sweep(by_text, SPACE, DE, seeds=1, generations=1),
        lambda: traced(lambda: DE.step(DE.init(0, SPACE), by_text)),
    ],
    ids=["minimize", "jit", "stochastic", "batched", "pareto", "sweep", "step"],
)
def test_an_option_that_is_compared_with_a_text_gets_a_warning(call):
    with pytest.warns(UserWarning, match=r"No function reads 'opt' of.*as its index"):
        call()


def test_each_unread_variable_is_named_also_if_it_is_only_computed_with():
    with pytest.warns(UserWarning, match=r"reads 'a', 'c.d' of the space[^I]*constant\.$"):
        run(lambda p: (jnp.exp(p["a"]), p["b"])[1], {"a": BOX, "b": ep.Box(0, 1), "c": {"d": BOX}})


def test_a_variable_that_a_constraint_or_the_aux_reads_gets_no_warning():
    with warnings.catch_warnings(action="error"):
        run(lambda h: jnp.where(h["opt"] == 0, h["net"]["x"], 1))
        run(by_text, constraints=ep.Constraints(lambda h: h["opt"] - 0.5))
        run(by_text, constraints=ep.Constraints(ep.on_host(lambda h: len(h["opt"]) - 3.5)))
        run(lambda h: (by_text(h), h["opt"]), has_aux=True)
        run(lambda h: h["x"].sum(), {"x": BOX, "pinned": ep.Box(1, 1), "one": ep.Choice(["a"])})


def from_args(x, batches):
    return sphere(x - next(batches))


def batches():
    return iter(np.arange(9.0))


def closing_over(held):
    return lambda x: sphere(x - next(held))


@pytest.mark.parametrize(
    "call",
    [
        lambda: ep.minimize(from_args, BOX, args=(batches(),)),
        lambda: run(lambda x, d: from_args(x, d["train"]), BOX, args=({"train": batches()},)),
        lambda: run(lambda x, d: next(d.it), BOX, args=(types.SimpleNamespace(it=batches()),)),
        lambda: run(closing_over(n for n in range(9)), BOX),
        lambda: run(sphere, BOX, constraints=ep.Constraints(from_args, args=(batches(),))),
        lambda: ep.sweep(from_args, BOX, DE, args=(batches(),)),
        lambda: traced(lambda: DE.step(DE.init(0, BOX), from_args, batches())),
    ],
    ids=["args", "nested", "attribute", "closure", "constraint", "sweep", "step"],
)
def test_an_iterator_that_would_be_read_once_is_refused(call):
    with pytest.raises(TypeError, match=r"iterator.*data="):
        call()


def test_a_random_generator_that_would_be_read_once_is_refused():
    with pytest.raises(TypeError, match=r"random generator.*ep\.stochastic"):
        run(lambda x, rng: sphere(x) + rng.normal(), BOX, args=(np.random.default_rng(0),))


def test_an_iterator_works_where_the_function_is_called_anew():
    host, own = ep.on_host(lambda x, it: next(it)), batches()
    assert ep.minimize(host, BOX, DE, args=(own,), generations=1).fun == 0 and next(own) == 6
    DE.step(DE.init(0, BOX), from_args, own)
    assert next(own) == 8
