import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import evojax_pop as ep

BOX = ep.Box(-3, 3, shape=2)
MATRIX = np.float32([[2, 0.5], [0.5, 1]])


def solved(f, space=BOX, *, generations=120, **options):
    return ep.minimize(f, space, ep.CMAES(), generations=generations, **options)


def bowl(x, t):
    return x @ MATRIX @ x / 2 - t @ x


@pytest.mark.parametrize(("mode", "is_closure"), [(jax.jacfwd, False), (jax.jacrev, True)])
def test_the_derivatives_of_a_quadratic(mode, is_closure):
    def outputs(t):
        result = solved(lambda x: bowl(x, t)) if is_closure else solved(bowl, args=(t,))
        return result.x, result.fun

    t, inverse = jnp.array([1.0, -0.5]), np.linalg.inv(MATRIX)
    of_x, of_fun = mode(outputs)(t)
    assert_allclose(of_x, inverse, rtol=1e-5)
    assert_allclose(of_fun, -inverse @ t, rtol=1e-5)


def test_second_derivatives_under_jit_and_vmap():
    """The optimum of exp(x) - t x is log(t), with the value t - t log(t)."""
    result = lambda t: solved(lambda x: jnp.exp(x) - t * x, ep.Box(-3, 3))
    both = lambda t: jnp.stack([(found := result(t)).x, found.fun])
    ts = jnp.array([0.5, 2.0])
    found = jax.jit(jax.vmap(jax.jacfwd(jax.jacrev(both))))(ts)
    assert_allclose(found, jnp.stack([-1 / ts**2, -1 / ts], axis=1), rtol=1e-3)


def test_the_default_finds_the_global_optimum_and_its_slope_matches_differences(x64):
    wavy = lambda x, t: jnp.sum((x - t) ** 2 / 4 + jnp.sin(5 * x)) + x[0] * x[1] / 5
    solve = jax.jit(
        lambda t: jax.jvp(
            lambda t: ep.minimize(wavy, ep.Box(-3, 3, 2), args=(t,), max_evals=8000).x, (t,), (1.0,)
        )
    )
    above, below = solve(0.7 + 1e-3)[0], solve(0.7 - 1e-3)[0]
    assert_allclose(solve(0.7)[1], (above - below) / 2e-3, rtol=1e-2)


def test_a_mixed_space_with_moving_bounds_log_scales_weights_and_maximizing():
    def outputs(t):
        space = {
            "capped": ep.Box(0.1, t, log=True),
            "rate": ep.Box(1e-4, 10, log=True),
            "count": ep.Integer(0, 5),
            "shares": ep.Simplex(3),
        }
        aims = jnp.array([t / 4, 0.3, -1])

        def gain(p):
            misses = p["capped"] - 9, jnp.log(p["rate"] * t / p["capped"] ** 2), p["count"] - t
            return -sum(miss**2 for miss in misses) - jnp.sum((p["shares"] - aims) ** 2)

        result = ep.maximize(gain, space, ep.DE(40), generations=400)
        return result.x["capped"], result.x["rate"], result.x["shares"], result.fun

    capped, rate, shares, fun = jax.jacrev(outputs)(2.2)
    assert_allclose([capped, rate, *shares], [1, 1, 1 / 8, -1 / 8, 0], atol=2e-3)
    assert fun == pytest.approx(2 * 6.8 - 2 * 0.2 + 0.15 / 4, rel=1e-3)


def test_weights_inside_a_simplex_on_a_face_and_at_a_corner_for_any_seed():
    """The nearest weights follow their aims, less the mean change of those that are not 0."""

    def nearest(aims, key):
        # The offset leaves a weight of 0 at about 1e-7, where its rounding matters most.
        distance = lambda weights: jnp.sum((weights - aims) ** 2) + 40
        return ep.minimize(distance, ep.Simplex(3), ep.DE(40), key=key, generations=200).x

    aims = jnp.array([[0.5, 0.3, 0.2], [0.55, 0.3, -1], [2, 0.3, -1]])
    slopes = jax.vmap(jax.vmap(jax.jacfwd(nearest), (0, None)), (None, 0))(aims, jnp.arange(32))
    for case, free in enumerate(np.array([[1, 1, 1], [1, 1, 0], [1, 0, 0]])):
        expected = np.diag(free) - np.outer(free, free) / free.sum()
        assert_allclose(slopes[:, case], np.broadcast_to(expected, (32, 3, 3)), atol=1e-3)


def test_active_constraints_and_the_other_outputs():
    """The lowest point of x + y on a circle of radius r where x >= -least and z = x."""

    def outputs(r, least):
        sides = lambda p, r: {"left": -least - p[0], "idle": p[1] - 9}
        curves = lambda p, r: [p[0] ** 2 + p[1] ** 2 - r**2, p[2] - p[0]]
        limits = ep.Constraints(sides, curves, 1e-3, (r,))
        f = lambda p: (p[0] + p[1], {"double": 2 * p[1], "calls": 1})
        result = solved(
            f, ep.Box(-3, 3, shape=3), constraints=limits, generations=500, has_aux=True
        )
        return result.x, result.fun, result.inequality["idle"], result.aux["double"]

    slopes = jax.jit(jax.jacfwd(outputs, argnums=(0, 1)))
    for least, expected in [
        (0.6, [[0, -1.25, 0], [-1, 0.75, -1]]),
        (2.0, [[-(0.5**0.5)] * 3, [0] * 3]),
    ]:
        x, fun, idle, double = map(np.array, slopes(1.0, least))
        assert_allclose(x, expected, atol=3e-3)
        assert_allclose([fun, idle, double], [x[:, 0] + x[:, 1], x[:, 1], 2 * x[:, 1]], atol=1e-4)


def test_a_derivative_that_does_not_exist_is_nan():
    def outputs(t, case):
        cases = [
            lambda x: jnp.sum((x - t) ** 2),
            lambda x: (x[0] + x[1] - t) ** 2 + t,  # a whole valley is optimal
            lambda x: jnp.abs(x[0] - t) + jnp.sum(x**2) / 10,  # a kink
            lambda x: x[0] ** 4 - (t - 1) * x[0] + x[1] ** 2,  # the optimum moves infinitely fast
        ]
        result = solved(lambda x: jax.lax.switch(case, cases, x))
        return result.x[0], result.fun

    of_x, of_fun = (jax.jit(jax.grad(lambda t, c, i=i: outputs(t, c)[i])) for i in range(2))
    assert_allclose([of_x(1.0, case) for case in range(4)], [1, np.nan, np.nan, np.nan], atol=1e-4)
    assert_allclose([of_fun(1.0, case) for case in range(3)], [0, 1, np.nan], atol=1e-4)


def test_an_unconverged_or_noisy_run_gives_nan():
    t = jnp.array([1.0, -0.5])
    assert np.isnan(jax.grad(lambda t: solved(bowl, args=(t,), generations=2).fun)(t)).all()
    noisy = ep.stochastic(lambda x, key, t: bowl(x, t) + jax.random.normal(key) / 100)
    with pytest.warns(RuntimeWarning, match="stochastic"):
        assert np.isnan(jax.grad(lambda t: solved(noisy, args=(t,)).x[0])(t)).all()


def test_the_value_of_a_discrete_optimum_has_a_slope():
    prices = jnp.array([1.0, -2.0, 3.0, -1.0])
    best = lambda prices: (
        ep.minimize(jnp.dot, ep.Bits(4), ep.GA(8), args=(prices,), generations=30).fun
    )
    assert jax.grad(best)(prices).tolist() == [0, 1, 0, 1]


@pytest.mark.parametrize("is_closure", [False, True])
def test_a_host_function_is_refused(is_closure):
    def best(t):
        if is_closure:
            return solved(ep.on_host(lambda x: x[0] * t), generations=2).fun
        return solved(ep.on_host(lambda x, t: x[0] * t), args=(t,), generations=2).fun

    with pytest.raises(TypeError, match="cannot differentiate a solve of an on_host function"):
        jax.grad(best)(1.0)


def test_only_a_derivative_pays_and_its_memory_does_not_grow_with_the_generations():
    best = lambda t, generations: solved(bowl, args=(t,), generations=generations).x[0]
    lowered = lambda f, generations: jax.jit(f, static_argnums=1).lower(jnp.ones(2), generations)
    assert "gesdd" in lowered(jax.grad(best), 10).as_text()  # the factorization of the constraints
    assert "gesdd" not in lowered(best, 10).as_text()
    short, long = (lowered(jax.grad(best), n).compile().memory_analysis() for n in (10, 10_000))
    assert long.temp_size_in_bytes == short.temp_size_in_bytes


def test_functions_that_have_only_one_mode():
    def looped(x, t):
        more = lambda carry: (carry[0] + 1, carry[1] + jnp.sum((x - t * carry[0]) ** 2))
        return jax.lax.while_loop(lambda carry: carry[0] < 2, more, (0, 0.0))[1]

    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x * x, x), lambda x, pull: (2 * x * pull,))
    assert_allclose(jax.jacfwd(lambda t: solved(looped, args=(t,)).x)(1.0), 0.5, rtol=1e-5)
    assert_allclose(
        jax.jacrev(lambda t: solved(lambda x: square(x - t).sum()).x)(1.0), 1, rtol=1e-5
    )


def test_a_variable_on_its_bound_is_masked_out_whatever_its_curvature():
    def outputs(t, power, side):
        f = lambda x: (x[0] - t) ** 2 + (side * x[1]) ** power + side * x[0] * x[1] / 10
        result = solved(f, ep.Box([-3, jnp.minimum(side, 0)], [3, jnp.maximum(side, 0)]))
        return jnp.append(result.x, result.fun)

    slopes = jax.jit(jax.jacrev(outputs))
    for power, side in itertools.product([0.5, 1.1, 1.5, 2.0], [1.0, -1.0]):
        assert_allclose(slopes(1.0, power, side), [1, 0, 0], atol=1e-3)
