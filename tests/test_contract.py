"""What holds for every algorithm.

Each algorithm compiles a few programs, and the cases differ in their data: the objective's shape,
the bounds and `x0` are all arguments. What the core provides is tested on a few of them.

Several objectives are in `test_contract_of_fronts.py`.
"""

import dataclasses
import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import (
    ALGORITHMS,
    FOR_FRONTS,
    assert_identical,
    counting_compiles,
    named,
    on_each_device,
    release_programs,
)

EVALS = 12_000
LOWER, UPPER = np.float32([-5, -2, 0, -5]), np.float32([5, 6, 9, 3])
OPTIMUM = np.float32([1.5, -0.5, 2.25, -3])


@pytest.fixture(scope="module", params=ALGORITHMS)
def algorithm(request):
    yield ALGORITHMS[request.param]
    release_programs()


def only(*names):
    return pytest.mark.parametrize("algorithm", names, indirect=True)


# A population, a distribution, a wrapper with several batches in a step, and a schedule.
on_four = only("DE", "CMAES", "Memetic", "default")
on_each_family = only(
    "DE", "PSO", "GA", "OnePlusOneES", "CMAES", "OpenES", "LowRankES", "Annealing"
)
with_a_pop_size = only(
    *(k for k, own in ALGORITHMS.items() if type(own).__name__ == k and hasattr(own, "pop_size"))
)


def bowl(x, optimum, curvature, nan_below):
    """A sphere that can be flattened, and be NaN wherever x[0] is below a limit."""
    return jnp.where(x[0] < nan_below, jnp.nan, curvature * jnp.sum((x - optimum) ** 2))


def evals(algorithm):
    """A surrogate must meet the same marks with a fortieth of the evaluations."""
    return EVALS // 40 if isinstance(algorithm, ep.Surrogate) else EVALS


def cost(algorithm, space):
    return algorithm.batch_size(space) * algorithm.batches_per_generation


def run(algorithm, key=0, lower=LOWER, upper=UPPER, optimum=OPTIMUM, nan_below=-9.0, curvature=1.0):
    space = ep.Box(lower, upper)
    return ep.minimize(
        bowl,
        space,
        algorithm,
        key=key,
        args=(jnp.asarray(optimum, float), curvature, nan_below),
        generations=evals(algorithm) // cost(algorithm, space),
        record=["population", "values"],
    )


def assert_sound(result, lower=LOWER, upper=UPPER):
    points = np.asarray(result.history.population)
    assert np.all((points >= lower) & (points <= upper))
    assert_no_nan(result.state.search)


def assert_no_nan(search):
    """In any memory at any depth, but for fitness, which may be missing."""
    is_fitness = lambda node: isinstance(node, ep.Fitness)
    for path, leaf in jax.tree.leaves_with_path(search, is_leaf=is_fitness):
        if not is_fitness(leaf) and "watch" not in jax.tree_util.keystr(path):
            assert not np.isnan(leaf).any(), path


def test_the_suite_covers_every_exported_algorithm():
    classes = (getattr(ep, name) for name in ep.__all__)
    exported = {c.__name__ for c in classes if inspect.isclass(c) and issubclass(c, ep.Algorithm)}
    assert exported - set(ALGORITHMS) - set(FOR_FRONTS) == {"Algorithm"}


def test_is_an_immutable_pytree(algorithm):
    leaves, structure = jax.tree.flatten(algorithm)
    assert repr(structure.unflatten(leaves)) == repr(algorithm)
    with pytest.raises(dataclasses.FrozenInstanceError):
        algorithm.bounds = "clip"


def test_converges_and_reports_the_best_point_it_saw(algorithm):
    results = [run(algorithm, key) for key in range(7)]
    assert np.median([result.fun for result in results]) < 1e-3
    for result in results:
        assert_sound(result)
        assert (
            result.nfev
            == result.history.nfev[-1]
            == result.nit * cost(algorithm, result.state.space)
        )
        assert result.fun == pytest.approx(np.sum((np.asarray(result.x) - OPTIMUM) ** 2), rel=1e-5)
        assert np.all(np.diff(result.history.best) <= 0)
        assert result.fun <= result.history.values.min()
        if algorithm.batches_per_generation == 1:  # else only a generation's last batch is recorded
            assert result.fun == result.history.values.min()


def test_is_pure_and_new_numbers_do_not_compile(algorithm):
    first = run(algorithm, 3)
    with counting_compiles() as compiles:
        assert_identical(run(algorithm, 3), first)
        tuned = jax.tree.map(lambda leaf: leaf * 0.99, algorithm)
        other = run(tuned, 4, lower=LOWER - 1, optimum=OPTIMUM + 1)
    assert not compiles
    assert not np.array_equal(other.history.best, first.history.best)


def test_converges_beside_a_region_of_nan(algorithm):
    results = [run(algorithm, key, nan_below=0.0) for key in range(9)]
    assert np.median([result.fun for result in results]) < 2e-3  # NaN if any run found no value
    for result in results:
        assert_sound(result)


def test_says_when_no_value_was_finite(algorithm):
    result = run(algorithm, nan_below=99.0)
    assert not result.success
    assert "no finite" in result.message
    assert_sound(result)


def test_survives_a_constant(algorithm):
    result = run(algorithm, curvature=0.0)
    assert result.fun == 0
    assert_sound(result)


@pytest.mark.parametrize("optimum", [[6, -0.5, 2.25, -3], [6, -3, -1, 4]], ids=["face", "corner"])
def test_finds_an_optimum_on_the_boundary(algorithm, optimum):
    results = [run(algorithm, key, optimum=optimum) for key in range(7)]
    errors = [np.sum((np.asarray(r.x) - np.clip(optimum, LOWER, UPPER)) ** 2) for r in results]
    assert np.median(errors) < 1e-3
    assert_sound(results[0])


@only("DE", "CMAES")
def test_a_pinned_variable_keeps_its_exact_value(algorithm):
    lower, upper = LOWER.copy(), UPPER.copy()
    lower[2] = upper[2] = 0.1
    results = [run(algorithm, key, lower, upper, [1.5, -0.5, 0.1, -3]) for key in range(5)]
    assert np.median([result.fun for result in results]) < 1e-3
    assert_sound(results[0], lower, upper)


def test_scales_may_differ_by_a_million(algorithm):
    scale = np.float32([1e-3, 1, 1e3, 1])
    results = [run(algorithm, k, LOWER * scale, UPPER * scale, OPTIMUM * scale) for k in range(5)]
    assert np.median([abs(result.x[2] / 1e3 - OPTIMUM[2]) for result in results]) < 1e-2
    assert_sound(results[0], LOWER * scale, UPPER * scale)


@on_each_family
def test_open_and_huge_bounds_work_beside_closed_ones(algorithm):
    lower, upper = np.float32([0, -np.inf, -1e15, -5]), np.float32([np.inf, np.inf, 1e15, 3])
    space = ep.Box(lower, upper)

    def solve(key, optimum):
        limits = {"generations": evals(algorithm) // cost(algorithm, space), "record": "population"}
        args = np.float32(optimum), 1.0, -9.0
        result = ep.minimize(bowl, space, algorithm, key=key, x0=np.ones(4), args=args, **limits)
        assert_sound(result, lower, upper)
        return np.sum((np.asarray(result.x) - np.clip(optimum, lower, upper)) ** 2)

    assert np.median([solve(key, OPTIMUM) for key in range(7)]) < 1e-3
    assert np.median([solve(key, [-1, -0.5, 2.25, -3]) for key in range(7)]) < 1e-3
    far = np.array([40, -60, 25, 1])
    assert np.median([solve(key, far) for key in range(7)]) < 1e-4 * far @ far


def started(algorithm, key=0, **options):
    """A state whose x0 ends with the optimum, where the algorithm has room for two points."""
    space = ep.Box(LOWER, UPPER)
    x0 = np.stack([LOWER / 2, OPTIMUM])[-algorithm.batch_size(space) :]
    return algorithm.init(key, space, x0, **options)


@jax.jit
def stepped(algorithm, state, optimum, curvature, offset, count):
    f = lambda x: bowl(x, optimum, curvature, -9.0) + offset
    return jax.lax.fori_loop(0, count, lambda _, state: algorithm.step(state, f), state)


def test_x0_is_evaluated_and_stays_best(algorithm):
    state = started(algorithm)
    assert state.nfev == state.generation == 0
    for count in (1, 50):
        state = stepped(algorithm, state, OPTIMUM, 1.0, 0.0, count)
        np.testing.assert_array_equal(state.best_x, OPTIMUM)
        assert state.best_fun == 0
    assert state.generation == 51


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_recovers_from_generations_without_a_value(algorithm, bad):
    def recovered(key):
        state = stepped(algorithm, started(algorithm, key), OPTIMUM, 1.0, bad, 3)
        count = evals(algorithm) // cost(algorithm, state.space)
        return stepped(algorithm, state, OPTIMUM / 2, 1.0, 0.0, count).best_fun

    assert np.median([recovered(key) for key in range(5)]) < 2e-3


def test_no_nan_long_after_convergence(algorithm):
    long = min(evals(algorithm), 10_000)
    converged = stepped(algorithm, started(algorithm), 0 * OPTIMUM, 1.0, 0.0, long)
    for state in (converged, stepped(algorithm, converged, OPTIMUM, 0.0, 1.0, long)):
        assert np.isfinite(algorithm.ask(state)).all()
        assert np.isfinite(algorithm.mean(state)).all()
        assert_no_nan(state.search)
        for path, leaf in named("", state.search).items():
            if path.rpartition("/")[2] in (
                "mean",
                "factor",
                "deviations",
                "velocity",
                "population",
            ):
                assert np.isfinite(leaf).all(), path


@on_four
def test_a_copy_of_the_state_continues_bit_for_bit(algorithm):
    state = started(algorithm)
    whole = stepped(algorithm, state, OPTIMUM / 2, 1.0, 0.0, 30)
    for _ in range(3):
        state = stepped(algorithm, jax.tree.map(np.array, state), OPTIMUM / 2, 1.0, 0.0, 10)
    assert_identical(state, whole)


@on_four
def test_ask_and_tell_equal_step_and_maximizing_mirrors_it(algorithm):
    by_step = stepped(algorithm, started(algorithm), OPTIMUM / 2, 1.0, 0.0, 3)
    state = started(algorithm, maximize=True)
    for _ in range(3 * algorithm.batches_per_generation):
        offsets = np.asarray(algorithm.ask(state)) - OPTIMUM / 2
        gradients = -2 * offsets if algorithm.needs_gradient else None
        state = algorithm.tell(state, -np.sum(offsets**2, axis=1), gradients=gradients)
    assert (state.generation, state.nfev) == (by_step.generation, by_step.nfev)
    assert state.best_fun == pytest.approx(-float(by_step.best_fun), rel=1e-4, abs=1e-8)
    np.testing.assert_allclose(algorithm.ask(state), algorithm.ask(by_step), rtol=1e-3, atol=1e-4)


def test_each_lane_of_a_vmap_matches_its_solo_run_under_all_of_jaxs_checks(algorithm):
    """Keys, bounds, args and hyperparameters are all batched, and the space is built inside."""
    lanes = [
        (jax.tree.map(lambda leaf, i=i: leaf * (1 - i / 10), algorithm), i, LOWER - i, OPTIMUM + i)
        for i in range(2)
    ]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *lanes)
    space, f = ep.Box(LOWER, UPPER), lambda x, optimum: jnp.sum((x - optimum) ** 2)

    def one(algorithm, key, lower, optimum):
        options = {"key": key, "args": (optimum,), "record": "population"}
        steps = evals(algorithm) // cost(algorithm, space)
        box = ep.Box(lower, UPPER)
        return ep.minimize(f, box, algorithm, generations=steps, target=0.01, **options)

    def first_center_and_spread():
        state = algorithm.init(0, space)
        return algorithm.mean(state), algorithm.spread(state)

    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.check_tracer_leaks(True),
    ):
        together = jax.jit(jax.vmap(one))(*stacked)
        assert np.isfinite(jax.jit(first_center_and_spread)()).all()
        with pytest.raises(ValueError, match="promotion"):  # they still guard the user's own code
            ep.minimize(lambda x: jnp.sum(x * jnp.arange(4)), space, algorithm, generations=1)
    assert together.success.all() and together.x.shape == (2, 4)
    for index, (own, key, lower, optimum) in enumerate(lanes):
        assert together.fun[index] == pytest.approx(float(f(together.x[index], optimum)), rel=1e-5)
        solo = run(own, key, lower, UPPER, optimum).history.population
        # Later, rounding may flip a comparison.
        steps = min(together.nit[index], 4)
        np.testing.assert_allclose(
            together.history.population[index, :steps], solo[:steps], atol=2e-3
        )


@on_each_family
def test_constrained_mixed_search_in_float64(algorithm, x64):
    space = {"x": ep.Box(-4, 4, shape=2), "k": ep.Integer(0, 9), "c": ep.Choice(["a", "b", "c"])}

    def f(p):
        return jnp.sum((p["x"] - 1) ** 2) + (p["k"] - 6) ** 2 / 10 + jnp.array([1, 0, 2])[p["c"]]

    limit = ep.Constraints(inequality=lambda p: p["x"].sum() - 1)
    solve = functools.partial(
        ep.minimize, f, space, algorithm, constraints=limit, max_evals=evals(algorithm)
    )
    results = sorted((solve(key=key) for key in range(15)), key=lambda result: result.fun)
    for result in results:
        assert result.success and result.violation == 0 and result.x["x"].sum() <= 1
    assert all((result.x["k"], result.x["c"]) == (6, "b") for result in results[:10])
    # With one step size, the (1+1) strategy creeps along a constraint: its median is 0.513.
    typical = results[3 if isinstance(algorithm, ep.OnePlusOneES) else 6]
    assert 0.499999 < results[0].fun <= typical.fun < 0.52
    assert typical.fun.dtype == typical.x["x"].dtype == np.float64


@only("DE", "CMAES")
def test_finds_weights_on_a_face_of_a_simplex_in_a_mixed_space(algorithm):
    space, best = {"w": ep.Simplex(4), "x": ep.Box(-1, 1)}, np.float32([0.6, 0.3, 0.1, 0])
    f = lambda p: jnp.sum((p["w"] - best + jnp.array([0, 0, 0, 0.2])) ** 2) + p["x"] ** 2
    options = {"max_evals": evals(algorithm), "record": "population"}
    results = [ep.minimize(f, space, algorithm, key=key, **options) for key in range(7)]
    assert np.median([np.abs(result.x["w"] - best).max() for result in results]) < 0.02
    weights = np.asarray(results[0].history.population["w"][: results[0].nit])
    assert weights.min() >= 0 and np.abs(weights.sum(axis=-1) - 1).max() < 1e-6


def test_injected_points_are_evaluated_and_the_search_goes_on(algorithm):
    def run(key):
        state = stepped(algorithm, algorithm.init(key, ep.Box(LOWER, UPPER)), OPTIMUM, 1.0, 0.0, 5)
        wide = algorithm.spread(state)
        state = algorithm.inject(state, OPTIMUM)
        np.testing.assert_array_equal(algorithm.ask(state)[-1], OPTIMUM)
        state = stepped(algorithm, state, OPTIMUM, 1.0, 0.0, 1)
        # A move of annealing changes one variable, so a batch may leave another untouched.
        varying = np.any if isinstance(algorithm, ep.Annealing) else np.all
        assert state.best_fun == 0 and wide.shape == (4,) and varying(wide > 1e-3)
        state = algorithm.inject(state, UPPER)  # a bad point, far away
        count = evals(algorithm) // cost(algorithm, state.space)
        return stepped(algorithm, state, OPTIMUM / 2, 1.0, -9.0, count).best_fun + 9

    assert np.median([run(key) for key in range(5)]) < 5e-3


def signature(tree):
    return [(leaf.shape, leaf.dtype, leaf.weak_type) for leaf in jax.tree.leaves(tree)]


def assert_step_keeps_types(algorithm, space, f, **options):
    first = jax.eval_shape(lambda: algorithm.init(0, space, **options))
    assert signature(jax.eval_shape(lambda s: algorithm.step(s, f), first)) == signature(first)
    return first


@pytest.mark.parametrize(
    ("points", "values"), [("float32", "float64"), ("float64", "float32"), ("float32", "int32")]
)
def test_dtypes_never_change_under_x64(algorithm, x64, points, values):
    def f(x):
        assert x.dtype == points
        return x.sum().astype(values)

    strong = jax.tree.map(np.float64, algorithm)
    equality = ep.Constraints(equality=jnp.sum) if values == "int32" else None
    space = ep.Box(LOWER.astype(points), UPPER.astype(points))
    assert_step_keeps_types(strong, space, f, constraints=equality)


@only("DE", "CMAES")
def test_a_scalar_space_works(algorithm):
    def f(x):
        assert x.shape == ()
        return (x - 0.7) ** 2

    solve = lambda key: (
        ep.minimize(f, ep.Box(-2, 3), algorithm, key=key, max_evals=evals(algorithm) // 4).fun
    )
    assert np.median([solve(key) for key in range(5)]) < 1e-4


@on_four
def test_the_objective_sees_the_structure_and_dtypes_of_a_pytree(algorithm):
    x0 = {"w": [jnp.ones((2, 2), jnp.bfloat16), None], "b": (1.0, jnp.ones(3)), "n": jnp.arange(2)}
    expected = [((), "float32"), ((3,), "float32"), ((2,), "int32"), ((2, 2), "bfloat16")]

    def f(x):
        assert jax.tree.structure(x) == jax.tree.structure(x0)
        assert [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(x)] == expected
        return x["w"][0].sum() + x["b"][0]

    state = assert_step_keeps_types(algorithm, ep.Unbounded(x0), f, x0=x0)
    jax.eval_shape(lambda state: f(state.best_x), state)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 6, 7, 25])
@with_a_pop_size
def test_small_populations_are_exact_or_refused(algorithm, size):
    try:
        sized = algorithm.replace(pop_size=size)
    except ValueError as error:
        assert size < int(re.search(r"pop_size must be at least (\d+)", str(error))[1])
    else:
        assert sized.batch_size(ep.Box(LOWER, UPPER)) == size


@with_a_pop_size
def test_the_least_population_runs(algorithm):
    try:
        sized = algorithm.replace(pop_size=1)
    except ValueError as error:
        sized = algorithm.replace(pop_size=int(re.search(r"at least (\d+)", str(error))[1]))
    result = ep.minimize(jnp.sum, ep.Box(LOWER, UPPER), sized, generations=300, record="population")
    assert result.history.population.shape == (300, sized.pop_size, 4)
    assert result.nfev == 300 * sized.pop_size and result.fun < result.history.best[0]
    assert_sound(result)


def test_lowers_for_accelerators_without_callbacks_or_float64(algorithm):
    solve = lambda key: (
        ep.minimize(
            jnp.sum, ep.Box(LOWER, UPPER), algorithm, key=key, max_evals=EVALS, target=-20.0
        ).fun
    )
    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)", text)
    assert not re.search(r"[x<]f64>", text)


def on_devices(algorithm):
    """One key, and on each device its own optimum."""
    f, space = lambda x, aim: bowl(x, aim, 1, -9), ep.Box(LOWER, UPPER)
    solve = lambda aim: ep.minimize(f, space, algorithm, args=(aim,), max_evals=evals(algorithm)).x
    return on_each_device(solve)


def test_its_loops_and_branches_have_the_types_that_shard_map_demands(algorithm):
    assert jax.eval_shape(on_devices(algorithm), jnp.arange(4.0)).shape == (4, 4)


@on_four
def test_inside_shard_map_each_device_finds_its_own_optimum(algorithm):
    found = on_devices(algorithm)(aims := np.float32([0, 1, 2, 3]))
    np.testing.assert_allclose(found, aims[:, None] * np.ones(4), atol=0.05)
