"""Right answers, on the device beside the CPU

A case asserts what must hold on any device, and returns a value to minimize for each seed.
"""

import contextlib
import functools
import io
import re
import tempfile
from pathlib import Path
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np

import evojax_pop as ep
from bench.common import models
from bench.gpu.cases import bowls, tour
from evojax_pop.core.space import as_space
from evojax_pop.default import choice

COLUMNS = "Median on the device", "On the CPU"
BOX = ep.Box(-2, 3, shape=8)


def beside_the_cpu(found, expected):
    """The medians. That of the device may exceed the CPU's worst by the range of its seeds."""
    worst = max(expected)
    limit = worst + np.ptp(expected) + 1e-3 * (1 + abs(worst))
    assert np.median(found) <= limit, f"worse than on the CPU: {found} against {expected}"
    return float(np.median(found)), float(np.median(expected))


def _seeds(is_small):
    return range(3 if is_small else 5)


def _value(result):
    if not isinstance(result, ep.ParetoResult):
        return float(result.fun)
    return -float(ep.indicators.hypervolume(result.fun, np.full(result.fun.shape[1], 20.0)))


def _checked(solve, space, is_small, exact=None):
    """The values of `solve(key)`. `exact` is the objective, if it has no noise."""
    results = [solve(seed) for seed in _seeds(is_small)]
    for result in results:
        assert result.success, result.message
        assert np.isfinite(result.fun).all() and not np.isnan(result.history.best).any(), "NaN"
        as_space(space).check_points(result.x, "x")
        if result.history.population is not None:
            as_space(space).check_points(result.history.population.reshape(-1, space.size), "all")
        if exact is not None:
            again = (jax.vmap(exact) if isinstance(result, ep.ParetoResult) else exact)(result.x)
            np.testing.assert_allclose(result.fun, again, rtol=1e-3, atol=1e-5)
    chex.assert_trees_all_equal(*((own.x, own.fun) for own in (results[0], solve(0))))
    return list(map(_value, results))


def _valley(x):
    return jnp.sum(jnp.arange(1, x.size + 1) * (x.ravel().cumsum() - 1) ** 2)


_two_bowls = functools.partial(bowls, objectives=2)


def _algorithm(algorithm, is_small):
    entry, fun = ep.minimize, _valley
    if not algorithm.takes_one_objective:
        entry, fun = ep.pareto, _two_bowls
    steps = 20 if is_small or algorithm.keeps_trials else 200

    solve = lambda key, **options: entry(
        fun, BOX, algorithm, key=key, generations=steps, record="population", **options
    )

    values = _checked(solve, BOX, is_small, fun)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "run"
        assert solve(0, checkpoint=path, callback=lambda state: state.generation == 5).nit == 5
        # Without a callback, a loop takes many steps in a turn, and may round in another way.
        resumed, whole = (solve(0, checkpoint=own, callback=lambda _: None) for own in (path, None))
    chex.assert_trees_all_equal((resumed.x, resumed.fun), (whole.x, whole.fun))
    return values


def _exported_algorithms():
    kinds = (getattr(ep, name) for name in ep.__all__)
    kinds = [k for k in kinds if isinstance(k, type) and ep.Algorithm in k.__mro__[1:]]
    made = {
        ep.Islands: ep.Islands(ep.DE(32), n_islands=4),
        ep.Memetic: ep.Memetic(ep.DE(128), steps=2),
        ep.Restart: ep.Restart(ep.CMAES(128)),
        ep.Surrogate: ep.Surrogate(4, memory=64),
        ep.OnePlusOneES: ep.OnePlusOneES(),
    }
    # Above 64 members, an accelerator ranks and sorts by forms of its own.
    return {kind.__name__: made.get(kind) or kind(128) for kind in kinds}


def _noisy(x, key):
    return _valley(x) / x.size + jax.random.normal(key)


def _count(bits, key=None):
    return bits.sum() + (0.0 if key is None else jax.random.normal(key))


def _mixed(point):
    return _valley(point["reals"]) + jnp.abs(point["whole"] - 7).sum()


def _rows_of_the_default():
    """By the names of the rows: the objective, the space and the other arguments."""
    weights, loss, rows = models.dense(128)
    mixed = {"reals": BOX, "whole": ep.Integer(0, 99, shape=2)}
    wide, one = ep.Box(-2, 3, shape=600), {"parallel": 1}
    in_numpy = ep.on_host(lambda x: float(np.sum(np.cumsum(x - 1) ** 2)))
    limited = {"constraints": ep.Constraints(lambda x: 0.5 - x[1])}
    until_stalled = {"stop": ep.stop.NoImprovement(30), **one}
    return {
        "Few points": (_count, ep.Bits(5), {"max_evals": 32}),
        "An order": (tour, ep.Permutation(20), {"max_evals": 5000}),
        "Costly reals": (in_numpy, BOX, {"max_evals": 260}),
        "Few evaluations": (_mixed, mixed, {"max_evals": 40}),
        "Several objectives": (_two_bowls, BOX, {"max_evals": 5000}),
        "Large model": (loss, ep.Unbounded(weights), {"max_evals": 640, "args": (rows(16),)}),
        "Noisy bits or order": (ep.stochastic(_count), ep.Bits(40), {"max_evals": 3000}),
        "Noise in many variables": (ep.stochastic(_noisy), wide, {"max_evals": 3000}),
        "Noise": (ep.stochastic(_noisy), BOX, {"max_evals": 3000}),
        "One wide population": (
            _valley,
            BOX,
            {"max_evals": 30_000, "parallel": 256, "stop": ep.stop.Collapsed(1e-4)},
        ),
        "Many discrete variables": (_count, ep.Bits(60), {"max_evals": 3000}),
        "Wide steps": (_valley, BOX, {"max_evals": 100_000, "parallel": 512}),
        "Constrained bits or order": (_count, ep.Bits(60), limited | until_stalled),
        "Bits or order": (_count, ep.Bits(60), until_stalled),
        "A handful of evaluations": (_valley, BOX, {"max_evals": 10}),
        "Constraints": (_valley, BOX, {**limited, "max_evals": 2500}),
        "Many variables": (bowls, wide, {"max_evals": 3000}),
        "No descent": (_mixed, mixed, {"max_evals": 3000}),
        "Long budget": (_valley, BOX, {"max_evals": 20_000, **one}),
        "Real variables": (_valley, BOX, {"max_evals": 2500}),
    }


def _row(name, is_small):
    fun, space, options = _rows_of_the_default()[name]
    entry, picked, plain = ep.pareto if fun is _two_bowls else ep.minimize, set(), choice.rule_for
    is_exact = not hasattr(fun, "noise")
    exact = (lambda x: fun(x, *options.get("args", ()))) if is_exact else None

    def noted(*arguments):
        picked.add((rule := plain(*arguments)).name)
        return rule

    with mock.patch.object(choice, "rule_for", noted):
        values = _checked(lambda key: entry(fun, space, key=key, **options), space, is_small, exact)
    assert picked == {name}, f"the default took the row {picked}"
    return values


def _with_no_options(is_small):
    return _checked(lambda key: ep.minimize(_valley, BOX, key=key), BOX, is_small, _valley)


def _constrained(is_small):
    options = {"constraints": ep.Constraints(lambda x: 1.5 - x[0]), "max_evals": 3000}
    return _checked(
        lambda key: ep.minimize(_valley, BOX, key=key, **options), BOX, is_small, _valley
    )


def _model_on_data(dtype, is_loaded, is_small):
    weights, loss, rows = models.dense(128)
    weights, inputs = jax.tree.map(lambda leaf: leaf.astype(dtype), (weights, rows(8 * 32)[0]))
    data = inputs.reshape(8, 32, -1), inputs[:, :3].argmax(axis=1).reshape(8, 32)
    data = list(zip(*data, strict=True)) if is_loaded else data
    space, options = ep.Unbounded(weights), {"data": data, "max_evals": 640 if is_small else 6400}

    def solve(key):
        result = ep.minimize(loss, space, key=key, **options)
        chex.assert_trees_all_equal_dtypes(result.x, weights)
        return result

    return _checked(solve, space, is_small)


def _host_function_in_jit(is_small):
    fun = ep.on_host(lambda x: np.sum((x - 1) ** 2))
    solve = jax.jit(lambda key: ep.minimize(fun, BOX, ep.CMAES(), key=key, generations=60))
    return _checked(solve, BOX, is_small, lambda x: jnp.sum((x - 1) ** 2))


def _train(weights, settings, key):
    weights -= settings["rate"] * jnp.arange(1, 9) * (weights - 1)
    return weights, bowls(weights - 1)


def _tuning(method, is_small):
    init, space = lambda settings, key: jnp.zeros(8), {"rate": ep.Box(1e-4, 10, log=True)}
    solve = lambda key: ep.tune(init, _train, space, method, rounds=10, budget=160, key=key)
    results = [solve(seed) for seed in _seeds(is_small)]
    assert all(result.success for result in results)
    np.testing.assert_allclose(results[0].fun, bowls(results[0].model - 1), rtol=1e-3, atol=1e-6)
    chex.assert_trees_all_equal(results[0].model, solve(0).model)
    return [float(result.fun) for result in results]


def _comparing(is_small):
    problems, algorithms = {"valley": (_valley, BOX)}, {"DE": ep.DE(), "CMA-ES": ep.CMAES()}
    study = ep.compare(problems, algorithms, seeds=7, max_evals=3000, progress=False)
    assert study.ranking == ["CMA-ES", "DE"] and np.isfinite(study.fun).all()
    return study.fun[0, 0].tolist()


def _readme(is_small):
    text, names = (Path(ep.__file__).parents[1] / "README.md").read_text(), {}
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.redirect_stderr(shown):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)), names)
    assert "nan" not in shown.getvalue().split(), "a program printed NaN"
    accuracy = names["result"]
    return [-float(accuracy.fun + errors * accuracy.stderr) for errors in (-6, 0, 6)]


CASES = {
    "The README's programs": _readme,
    "The default with no options": _with_no_options,
    "The default with constraints": _constrained,
    "A model, data in arrays": functools.partial(_model_on_data, jnp.float32, False),
    "A bfloat16 model, data in a list": functools.partial(_model_on_data, jnp.bfloat16, True),
    "A host function inside jit": _host_function_in_jit,
    "tune, Halving": functools.partial(_tuning, None),
    "tune, PBT": functools.partial(_tuning, ep.PBT(16)),
    "compare": _comparing,
    **{name: functools.partial(_algorithm, own) for name, own in _exported_algorithms().items()},
    **{f"The default: {rule.name}": functools.partial(_row, rule.name) for rule in choice.RULES},
}
