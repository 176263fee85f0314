"""What holds for every algorithm that takes several objectives."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import (
    FOR_FRONTS,
    assert_identical,
    counting_compiles,
    on_each_device,
    plain_ranks,
    release_programs,
)
from tests.test_contract import LOWER, UPPER, assert_sound, signature

ENDS = np.float32([[1, 0, 2, -3], [3, 1, 4, -1]])  # the best points lie between these
SIZE = 20


@pytest.fixture(scope="module", params=FOR_FRONTS)
def algorithm(request):
    yield FOR_FRONTS[request.param]
    release_programs()


def only(*names):
    return pytest.mark.parametrize("algorithm", names, indirect=True)


on_two = only("NSGA2", "default")


def distances(x, ends=ENDS, scales=(1.0, 1.0), limit=-9.0, bad=np.nan):
    """Squared distances from the ends, and `bad` for the second wherever x[0] is below a limit."""
    own = jnp.square(x[None] - ends).sum(axis=1) * jnp.asarray(scales) / 13
    return own[0], jnp.where(x[0] < limit, bad, own[1])


def evals(algorithm):
    return 150 if isinstance(algorithm, ep.Surrogate) else 4000


def arc(x):
    """The float32 cosine of a right angle is below 0, so any radius is a trade-off there."""
    angle, radius = x[0] * np.pi / 2, 1 + 100 * jnp.square(x[1:3] - 0.3).sum()
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def either(x, is_arc, *args):
    return jnp.where(is_arc, jnp.stack(arc(x)), jnp.stack(distances(x, *args)))


def run(algorithm, key=0, lower=LOWER, upper=UPPER, ends=ENDS, scales=(1, 1), **case):
    limit, bad = case.get("limit", -9.0), case.get("bad", np.nan)
    args = case.get("is_arc", False), np.float32(ends), np.float32(scales), limit, bad
    options = {"max_evals": evals(algorithm), "size": SIZE, "record": ["population", "values"]}
    return ep.pareto(either, ep.Box(lower, upper), algorithm, key=key, args=args, **options)


def share(values):
    """Of the true front's hypervolume, which is 5/6. The best 20 points have 0.98."""
    return ep.indicators.hypervolume(np.asarray(values, float), [1, 1]) * 6 / 5


def test_returns_the_front_of_all_that_it_evaluated(algorithm):
    results = [run(algorithm, key) for key in range(5)]
    assert np.median([share(result.fun) for result in results]) > 0.93
    for result in results:
        assert_sound(result)
        assert result.success and result.mask.all() and len(result.fun) <= SIZE
        np.testing.assert_allclose(
            result.fun.T, jax.vmap(distances)(result.x), rtol=1e-5, atol=1e-7
        )
        assert (np.diff(result.fun[:, 0]) > 0).all() and (np.diff(result.fun[:, 1]) < 0).all()
        seen = np.asarray(result.history.values).reshape(-1, 2)
        assert len(seen) == result.nfev <= evals(algorithm)
        assert share(result.fun) > 0.97 * share(seen)
        np.testing.assert_allclose(result.fun.min(axis=0), seen.min(axis=0), atol=1e-3)
        for least in result.history.best[-1], result.state.best_fun:
            np.testing.assert_array_equal(least, seen.min(axis=0))


def test_is_pure_and_new_numbers_do_not_compile(algorithm):
    first = run(algorithm, 3)
    with counting_compiles() as compiles:
        assert_identical(run(algorithm, 3), first)
        other = run(jax.tree.map(lambda leaf: leaf * 0.99, algorithm), 4, lower=LOWER - 1)
    assert not compiles and not np.array_equal(other.history.best, first.history.best)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_keeps_clear_of_values_that_are_not_finite(algorithm, bad):
    results = [run(algorithm, key, limit=0.5, bad=bad) for key in range(5)]
    assert np.median([share(result.fun) for result in results]) > 0.9
    assert all(np.isfinite(result.fun).all() for result in results)
    assert_sound(results[0])
    hopeless = run(algorithm, limit=99.0, bad=bad)
    assert not hopeless.success and "no finite" in hopeless.message and len(hopeless.fun) == 1
    assert_sound(hopeless)


@pytest.mark.parametrize("case", [{"scales": (1, 0)}, {"ends": ENDS[[0, 0]]}], ids=["flat", "same"])
def test_objectives_that_do_not_conflict_give_one_point(algorithm, case):
    results = [run(algorithm, key, **case) for key in range(5)]
    assert {len(result.fun) for result in results} == {1}
    assert np.median([result.fun[0, 0] for result in results]) < 2e-3
    np.testing.assert_array_equal(results[0].best(), results[0].x[0])
    assert run(algorithm, scales=(0, 0)).fun.tolist() == [[0, 0]]


def test_scales_may_differ_by_a_billion(algorithm):
    scales = np.array([1e-3, 1e6])
    assert (
        np.median([share(run(algorithm, k, scales=scales).fun / scales) for k in range(5)]) > 0.93
    )


def test_a_rounding_error_at_an_end_does_not_draw_the_search_away(algorithm):
    results = [run(algorithm, key, 0 * LOWER, 0 * UPPER + 1, is_arc=True) for key in range(5)]
    assert np.median([np.median(np.linalg.norm(each.fun, axis=1)) for each in results]) < 1.1


@only("NSGA2")
def test_a_pinned_variable_and_a_front_on_a_face(algorithm):
    lower, upper, ends = LOWER.copy(), UPPER.copy(), np.float32([[0, 0, 0.1, 3], [3, 2, 0.1, 3]])
    lower[2] = upper[2] = 0.1
    results = [run(algorithm, key, lower, upper, ends) for key in range(5)]
    assert np.median([share(result.fun) for result in results]) > 0.93
    assert_sound(results[0], lower, upper)


@pytest.mark.slow
@only("NSGA2")
def test_an_open_space_is_followed_far_out(algorithm):
    space, args = ep.Box(-np.inf, np.inf, shape=4), (4 * ENDS, np.float32([1, 1]) / 16)
    options = {"args": args, "max_evals": 2 * evals(algorithm), "size": SIZE}
    results = [ep.pareto(distances, space, algorithm, key=key, **options) for key in range(5)]
    assert np.median([share(result.fun) for result in results]) > 0.85


@jax.jit
def stepped(algorithm, state, limit, count):
    f = lambda x: distances(x, limit=limit)
    return jax.lax.fori_loop(0, count, lambda _, state: algorithm.step(state, f), state)


def started(algorithm, key=0, **options):
    return algorithm.init(key, ep.Box(LOWER, UPPER), ENDS, objectives=2, size=SIZE, **options)


@on_two
def test_starting_and_injected_points_join_the_front_and_a_copy_goes_on_alike(algorithm):
    state = stepped(algorithm, started(algorithm), -9.0, 1)
    state = algorithm.inject(state, ENDS.mean(axis=0))
    whole = stepped(algorithm, state, -9.0, 2)
    x = np.asarray(algorithm.front(whole).x)
    np.testing.assert_array_equal(x[[0, -1]], ENDS)
    np.testing.assert_array_equal(algorithm.front(whole).best(), ENDS.mean(axis=0))
    for _ in range(2):
        state = stepped(algorithm, jax.tree.map(np.array, state), -9.0, 1)
    assert_identical(state, whole)
    assert np.isfinite([algorithm.mean(state), algorithm.spread(state)]).all()


@on_two
def test_recovers_from_generations_without_a_value(algorithm):
    def recovered(key):
        state = stepped(algorithm, started(algorithm, key), 99.0, 3)
        state = stepped(algorithm, state, -9.0, evals(algorithm) // len(state.search.candidates))
        return share(algorithm.front(state).fun)

    assert min(recovered(key) for key in range(5)) > 0.85


@on_two
def test_ask_and_tell_equal_step_and_maximizing_mirrors_it(algorithm):
    by_step = stepped(algorithm, started(algorithm), -9.0, 2)
    state = started(algorithm, maximize=[False, True])
    for _ in range(2):
        first, second = jax.vmap(distances)(algorithm.ask(state))
        state = algorithm.tell(state, list(zip(first.tolist(), (-second).tolist(), strict=True)))
    mirrored = np.asarray(algorithm.front(state).fun) * [1, -1]
    np.testing.assert_allclose(mirrored, algorithm.front(by_step).fun, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_each_lane_of_a_vmap_matches_its_solo_run_under_all_of_jaxs_checks(algorithm):
    def one(key, lower):
        f, space = lambda x: distances(x, bad=0.0), ep.Box(lower, UPPER)
        return ep.pareto(f, space, algorithm, key=key, generations=2, size=SIZE)

    with (
        jax.debug_nans(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.check_tracer_leaks(True),
    ):
        together = jax.jit(jax.vmap(one))(jnp.arange(2), np.stack([LOWER, LOWER - 1]))
    solo = one(1, LOWER - 1)
    assert together.x.shape == (2, SIZE, 4) and together.best().shape == (2, 4)
    np.testing.assert_allclose(together.fun[1][together.mask[1]], solo.fun, rtol=1e-4)
    np.testing.assert_allclose(together.best([1, 3])[1], solo.best([1, 3]), atol=1e-4)


@pytest.mark.slow
@only("NSGA2", "MOEAD", "default")
def test_constrained_mixed_search_with_three_objectives_in_float64(algorithm, x64):
    space = {"x": ep.Box(0, 1, shape=3), "k": ep.Integer(0, 9), "c": ep.Choice(["a", "b", "c"])}
    f = lambda p: p["x"] + (p["k"] - 6) ** 2 / 10 + jnp.array([1, 0, 2])[p["c"]]

    def solve(key, least):
        limit = ep.Constraints(at_least, args=(least,))
        options = {"constraints": limit, "max_evals": evals(algorithm), "size": SIZE}
        return ep.pareto(f, space, algorithm, key=key, **options)

    results = [solve(key, 1.0) for key in range(5)]
    for result in results:
        assert result.success and not result.violation.any() and result.fun.dtype == np.float64
        assert (result.x["x"].sum(axis=1) >= 1 - 1e-12).all()
        assert not plain_ranks(np.asarray(result.fun)).any()
    points = [point for result in results for point in result.as_python()]
    assert np.mean([(point["k"], point["c"]) == (6, "b") for point in points]) > 0.7
    assert np.median([sum(point["x"]) for point in points]) < 1.15
    hopeless = solve(0, 4.0)
    assert not hopeless.success and hopeless.status == ep.Status.INFEASIBLE
    assert len(hopeless.fun) and (hopeless.violation < 1.05).all()


def at_least(point, least):
    return least - point["x"].sum()


def ones_and_zeros(bits):
    """Leading ones against trailing zeros."""
    return -jnp.cumprod(bits).sum(), -jnp.cumprod(1 - bits[::-1]).sum()


def displacements(order):
    return jnp.abs(order - jnp.arange(7)).sum(), jnp.abs(order[::-1] - jnp.arange(7)).sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "space", "ideal"),
    [(ones_and_zeros, ep.Bits(8), -8), (displacements, ep.Permutation(7), 0)],
    ids=["bits", "permutation"],
)
@on_two
def test_finds_both_ends_in_a_discrete_space_without_copies(algorithm, f, space, ideal):
    options = {"max_evals": 2 * evals(algorithm), "size": SIZE}
    results = [ep.pareto(f, space, algorithm, key=key, **options) for key in range(5)]
    assert np.median([result.state.best_fun for result in results]) == ideal
    assert all(len(np.unique(result.fun, axis=0)) == len(result.fun) for result in results)


@pytest.mark.parametrize(("points", "values"), [("float32", "float64"), ("float64", "int32")])
def test_dtypes_never_change_under_x64(algorithm, x64, points, values):
    space, limit = (
        ep.Box(LOWER.astype(points), UPPER.astype(points)),
        ep.Constraints(equality=jnp.sum),
    )
    algorithm, f = jax.tree.map(np.float64, algorithm), lambda x: x.astype(values)
    first = jax.eval_shape(lambda: algorithm.init(0, space, objectives=4, constraints=limit))
    assert signature(jax.eval_shape(lambda s: algorithm.step(s, f), first)) == signature(first)


@pytest.mark.slow
@only("NSGA2", "NSGA3", "SMSEMOA", "MOEAD")
def test_the_least_population_runs_in_a_scalar_space(algorithm):
    least = 1 if isinstance(algorithm, ep.Surrogate) else 2
    sized = algorithm.replace(pop_size=least, **({"offspring": 1} if least == 2 else {}))
    front = ep.pareto(lambda x: (x, x * x), ep.Box(-1, 2), sized, generations=100, size=1)
    assert front.nfev == 100 and front.x.shape == (1,) and front.x[0] < 0.5


def test_lowers_for_accelerators_without_callbacks_or_float64(algorithm):
    solve = lambda key: ep.pareto(lambda x: x[1:], ep.Box(LOWER, UPPER), algorithm, key=key).fun
    text = jax.export.export(jax.jit(solve), platforms=["cuda", "tpu"])(0).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|outfeed)|[x<]f64>", text)


def on_devices(algorithm):
    options = {"size": SIZE, "max_evals": evals(algorithm)}
    solve = lambda key: ep.pareto(distances, ep.Box(LOWER, UPPER), algorithm, key=key, **options)
    return on_each_device(lambda key: solve(key).fun)


def test_its_loops_and_branches_have_the_types_that_shard_map_demands(algorithm):
    assert jax.eval_shape(on_devices(algorithm), jnp.arange(4)).shape == (4, SIZE, 2)


@on_two
def test_inside_shard_map_each_device_finds_a_front_of_its_own(algorithm):
    fronts = np.asarray(on_devices(algorithm)(jnp.arange(4)))
    assert min(map(share, fronts)) > 0.9 and len(np.unique(fronts, axis=0)) == 4
