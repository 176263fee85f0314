"""Tiny, huge, offset, one-sided, equal and log bounds, in both precisions."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import evojax_pop as ep
from tests.helpers import counting_compiles, sphere

DIGITS = st.floats(1, 9.99)
sizes = lambda low, high: st.builds(lambda d, e: d * 10.0**e, DIGITS, st.integers(low, high))
signed = lambda low, high: st.builds(lambda s, v: s * v, st.sampled_from([-1, 1]), sizes(low, high))
widths = lambda ends, shares: st.builds(lambda a, share: (a, a + abs(a) * share), ends, shares)
# Each draw has one variable of every kind, so that all draws share their compiled programs.
KINDS = st.tuples(
    widths(signed(-30, -8), sizes(-1, 2)),
    widths(signed(9, 30), sizes(-1, -1)),
    widths(signed(-3, 6), sizes(-6, -3)),
    signed(-9, 9).map(lambda a: (a, np.inf)),
    signed(-9, 9).map(lambda a: (-np.inf, a)),
    st.just((-1e20, 1e20)),
    signed(-9, 9).map(lambda a: (float(np.float32(a)),) * 2),
    widths(sizes(-20, 3), sizes(-2, 12)),
)
IS_LOG = [False] * 7 + [True]


def pulled_out(x, pull):
    return jnp.sum(pull * jnp.arcsinh(x))


@pytest.mark.parametrize(
    "precision", ["float32", pytest.param("float64", marks=pytest.mark.slow), "host"]
)
@pytest.mark.parametrize(
    "algorithm",
    [ep.DE(8, bounds="reflect"), ep.CMAES()],
    ids=["DE", "CMAES"],
)
def test_points_are_inside_the_written_bounds_and_fun_is_theirs(algorithm, precision):
    plain = lambda x, pull: np.sum(pull * np.arcsinh(np.asarray(x, float)))
    fun = ep.on_host(plain) if precision == "host" else pulled_out

    @given(KINDS, st.integers(0, 2**31))
    def check(pairs, seed):
        lower, upper = np.transpose(pairs)
        pull = np.random.default_rng(seed).choice([-1.0, 1.0], len(pairs))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "float32 cannot resolve")
            options = {"key": seed, "args": (pull,), "generations": 30, "record": "population"}
            result = ep.minimize(fun, ep.Box(lower, upper, log=IS_LOG), algorithm, **options)
        points = np.asarray(result.history.population, float)
        assert np.all(np.isfinite(points) & (points >= lower) & (points <= upper))
        tolerance = {"float32": 1e-4, "float64": 1e-12, "host": 0}[precision]
        assert result.success and abs(result.fun - plain(result.x, pull)) <= tolerance

    with jax.enable_x64(precision == "float64"):
        check()


def test_bounds_round_inward_and_a_start_on_one_is_accepted():
    result = ep.maximize(jnp.sum, ep.Box(-0.1, 0.1, 2), ep.GA(8), x0=[0.1, 0.1], generations=3)
    assert 0.0999999 < float(result.x.min()) <= float(result.x.max()) <= 0.1


@pytest.mark.parametrize(
    "part",
    [
        ep.Box(2457190, 2457230),
        ep.Box(1.7e9 - 10, 1.7e9 + 10),
        ep.Box(1e-40, 1, log=True),
        ep.Unbounded(1.7e9),
    ],
)
def test_a_variable_that_float32_cannot_resolve_is_named(part):
    with pytest.warns(RuntimeWarning, match=r"x\['t'\].*jax_enable_x64"):
        jax.eval_shape(lambda: ep.DE(4).init(0, {"a": ep.Box(0, 1), "t": part}))


@pytest.mark.parametrize("ends", [(1e-48, 1e-45), (1e40, 1e41), (1.7e9 + 1, 1.7e9 + 2)])
def test_a_range_without_a_float32_number_is_refused(ends):
    with pytest.raises(ValueError, match=r"x\[1\].*jax_enable_x64"):
        ep.minimize(sphere, [(0, 1), ends])


def test_sound_ranges_get_no_warning():
    pairs = [
        (0.1, 0.1),
        (0, 1e-20),
        (1990, 2030),
        (-1e300, 1e300),
        (0, None),
        (1e6, None),
        (0, 1e12),
    ]
    with warnings.catch_warnings(action="error"):
        logs = ep.Box(1e-30, 1e30, log=True), ep.Box(1, None, log=True)
        jax.eval_shape(lambda: ep.DE(4).init(0, pairs))
        jax.eval_shape(lambda: ep.DE(4).init(0, logs))


CENTER = np.linspace(0.5, 2, 10, dtype=np.float32)


def off_center(x, center):
    return sphere(x / center - 1)


@pytest.mark.parametrize("algorithm", [None, ep.CMAES()])
def test_huge_bounds_stand_for_none_unless_the_optimum_is_huge_too(algorithm):
    for center in CENTER, 3e14 * CENTER:
        result = ep.minimize(
            off_center,
            ep.Box(-1e15, 1e15, 10),
            algorithm,
            x0=np.ones(10),
            args=(center,),
            max_evals=20_000,
        )
        assert result.fun < 1e-9


def test_a_vast_range_without_a_start_is_searched_whole_and_finely():
    space = ep.Box(0, 1e12, 10)
    assert np.median(ep.DE(50).ask(ep.DE(50).init(0, space))) > 1e11
    for center in CENTER, 3e11 * CENTER:
        assert (
            ep.minimize(off_center, space, ep.CMAES(), args=(center,), max_evals=20_000).fun < 1e-6
        )


def test_a_new_or_traced_closed_end_shares_the_program():
    solve = lambda lower: ep.minimize(sphere, ep.Box(lower, np.inf, 2), ep.DE(), generations=100).x
    np.testing.assert_allclose(solve(1.0), 1, atol=1e-4)
    with counting_compiles() as compiles:
        solve(2.0)
    assert not compiles
    np.testing.assert_allclose(jax.vmap(solve)(jnp.array([-1.0, 50.0]))[:, 0], [0, 50], atol=1e-3)


def test_each_variable_has_its_own_log_flag():
    space = ep.Box([1e-6, -1], [1, 1], log=[True, False])
    points = np.asarray(ep.DE(4000).ask(ep.DE(4000).init(0, space, x0=[1e-3, -0.5])))
    np.testing.assert_allclose(points[0], [1e-3, -0.5], rtol=1e-5)
    np.testing.assert_allclose(
        np.median([np.log10(points[:, 0]), points[:, 1]], axis=1), [-3, 0], atol=0.3
    )
