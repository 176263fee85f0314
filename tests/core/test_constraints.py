import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from bench.constrained import PROBLEMS, solved_share
from tests.helpers import over_seeds, sphere

SPACE = ep.Box(-2, 2, shape=2)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_cec_2006_problems_agree_with_pymoo(x64, name):
    from pymoo.problems import get_problem

    ours, theirs = PROBLEMS[name], get_problem(f"g{int(name[1:])}")
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.xl, theirs.xu], atol=1e-4)
    assert ours.minimum == pytest.approx(np.ravel(theirs.pareto_front())[0], rel=2e-4)
    for x in np.random.default_rng(0).uniform(theirs.xl, theirs.xu, (5, theirs.n_var)):
        value, g, h = theirs.evaluate(x, return_values_of=["F", "G", "H"])
        assert ours.fun(x) == pytest.approx(value[0])
        own = ours.constraints.inequality or ours.constraints.equality
        np.testing.assert_allclose(np.sort(np.ravel(own(x))), np.sort(np.r_[g, h]), atol=1e-9)


@pytest.mark.numerical
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_reaches_the_cec_2006_optima(x64, full_xla, name):
    assert solved_share(PROBLEMS[name], seeds=20) >= 0.9


@pytest.mark.parametrize("algorithm", [ep.DE(), ep.CMAES(), ep.PSO()])
def test_the_search_moves_along_a_curved_equality(algorithm):
    circle = ep.Constraints(equality=lambda x: sphere(x) - 1)
    run = lambda key: ep.minimize(
        jnp.sum, SPACE, algorithm, key=key, constraints=circle, generations=600
    )
    result = over_seeds(run, 32)
    assert np.median(np.abs(result.fun + np.sqrt(2))) < 2e-3
    assert np.all(np.abs(np.sum(np.square(result.x), axis=1) - 1)[result.success] <= 1.01e-4)


def test_an_impossible_constraint_fails_with_the_least_violation():
    result = ep.minimize(
        sphere,
        SPACE,
        ep.DE(),
        constraints=ep.Constraints(lambda x: 3 - x),
        generations=100,
        target=99,
    )
    assert not result.success and result.status == ep.Status.INFEASIBLE
    assert result.violation == pytest.approx(2, abs=1e-3) == result.history.violation[-1]


def test_tell_takes_the_callers_constraint_values():
    de = ep.DE(4)
    state = de.init(
        0, SPACE, constraints=ep.Constraints(inequality=True, equality=True, tolerance=0.5)
    )
    xs = de.ask(state)
    g, h = [[1, 0], [0, -1], [np.nan, 0], [-1, -1]], [0, 0.4, 0, -0.7]
    state = de.tell(state, [0, 3, 1, 2], inequality=g, equality=h)
    assert (state.best_fun, state.best_violation) == (3, 0)
    np.testing.assert_array_equal(state.best_x, xs[1])


def test_host_constraints_work_outside_and_inside_jit():
    limits = ep.Constraints(
        ep.on_host(lambda x, least: [least - x[0], -5.0]),
        ep.on_host(lambda x, least: [x[1] - 1, 0.0]),
        tolerance=0.25,
        args=(0.5,),
    )
    run = lambda key: (
        ep.minimize(sphere, SPACE, ep.CMAES(), key=key, constraints=limits, generations=250).x
    )
    np.testing.assert_allclose([run(0), over_seeds(run, 1)[0]], [[0.5, 0.75]] * 2, atol=5e-3)
