import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep


@pytest.mark.parametrize(
    ("problem", "budget"),
    [
        (ep.problems.sphere(10).shifted(1), 300),
        (ep.problems.ellipsoid(10).rotated(1), 1000),
        (ep.problems.schwefel(10), 50_000),
    ],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_default_solves_unlike_problems_in_float32(full_xla, problem, budget):
    run = lambda key: ep.minimize(problem, problem.space, key=key, max_evals=budget, target=2e-3)
    assert np.mean([run(key).success for key in range(20)]) >= 0.8


def test_the_default_polishes_its_record_before_the_budget_ends(full_xla, x64):
    """On Schwefel's function the record is often DE's, which alone gains digits slowly."""
    problem = ep.problems.schwefel(10)
    run = lambda key: ep.minimize(problem, problem.space, key=key, max_evals=30_000).history.best
    before, after = np.transpose([np.asarray(run(key))[[-201, -1]] for key in range(30)])
    is_rough = (before > 1e-5) & (before < 50)  # in the best basin as the last 200 steps begin
    assert is_rough.sum() >= 5
    assert np.mean(after[is_rough] < 1e-4 * before[is_rough]) >= 0.8


def test_a_second_descent_leaves_the_wrong_end_of_a_valley(full_xla, x64):
    problem = ep.problems.rosenbrock(8)
    run = lambda key: ep.minimize(problem, problem.space, key=key, target=1e-6)
    results = [run(key) for key in range(150)]
    is_detour = [(np.abs(result.history.best - 3.986) < 0.01).sum() > 3 for result in results]
    stages = np.array([result.state.search.memory.current for result in results])[is_detour]
    assert all(result.success for result in results)
    assert len(stages) >= 4 and np.mean(stages == 0) > 0.3


def test_the_descent_gives_way_to_the_portfolio_on_steps():
    stairs = lambda x: jnp.sum(jnp.floor(jnp.abs(10 * x - 7)))
    run = lambda key: ep.minimize(stairs, ep.Box(-5, 5, shape=6), key=key, max_evals=900).fun
    assert np.median([run(key) for key in range(7)]) == 0


def test_a_rule_on_the_population_does_not_mistake_differences_for_convergence():
    problem = ep.problems.rosenbrock(4)
    rule = ep.stop.Collapsed() | ep.stop.FlatValues(3, 1e-5)
    assert ep.minimize(problem, problem.space, stop=rule, max_evals=600).nfev > 500
