import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.core.space import as_space
from evojax_pop.default.wide_steps import in_wide_steps
from tests.helpers import sphere
from tests.waits import waits

MIXED = {"x": ep.Box(-4, 4, shape=2), "k": ep.Integer(0, 9), "c": ep.Choice([1.0, 0.0, 2.0])}
SPACES = [ep.Box(-5, 5), ep.Box(-5, 5, shape=10), ep.Box(0, 1, shape=400), MIXED, ep.Bits(60)]


@pytest.mark.parametrize("is_constrained", [False, True])
@pytest.mark.parametrize("space", SPACES, ids=["1", "10", "400", "mixed", "bits"])
def test_every_step_has_exactly_that_many_points(space, is_constrained):
    for parallel in [*range(2, 300), 1000, 4097, 65_536]:
        algorithm, own = ep.default_algorithm(space, 10**8, parallel=parallel), as_space(space)
        worker = in_wide_steps(own, parallel, is_constrained)  # also beside annealing
        assert worker.batch_size(own) == algorithm.batch_size(own) == parallel


@pytest.mark.parametrize(("parallel", "rounds"), [(2, 3000), (4096, 60)])
def test_it_solves_rosenbrock_at_any_width(parallel, rounds, full_xla):
    problem = ep.problems.rosenbrock(4)
    options = {"parallel": parallel, "max_evals": parallel * rounds, "target": 1e-3}
    results = [ep.minimize(problem, problem.space, key=key, **options) for key in range(3)]
    assert sum(bool(result.success) for result in results) >= 2
    assert results[0].nfev == parallel * results[0].nit


def test_a_wide_run_with_constraints_on_a_mixed_space_resumes(tmp_path):
    f = lambda p: sphere(p["x"] - 1) + (p["k"] - 6) ** 2 / 10 + p["c"]
    limit = ep.Constraints(equality=lambda p: p["x"].sum() - 1)
    options = {"constraints": limit, "parallel": 128, "checkpoint": tmp_path / "run"}
    ep.minimize(f, MIXED, max_evals=128 * 20, **options)
    result = ep.minimize(f, MIXED, max_evals=128 * 200, **options)
    assert result.success and result.nit == 200 and result.fun == pytest.approx(0.5, abs=1e-3)


def test_wide_runs_on_bits_with_a_limit():
    values = jnp.sin(jnp.arange(60))
    options = {"constraints": ep.Constraints(lambda x: x.sum() - 5), "max_evals": 30_000}
    result = ep.maximize(lambda x: values @ x, ep.Bits(60), parallel=300, **options)
    assert result.nit == 100 and result.fun == pytest.approx(np.sort(values)[-5:].sum())


def test_workers_imply_it_unless_steps_are_counted():
    fun = ep.on_host(lambda x: x @ x, workers=3)
    assert ep.minimize(fun, SPACES[1], max_evals=600, target=1e9).nfev == 3
    assert ep.minimize(fun, SPACES[1], generations=1).nfev == 11


def test_a_step_of_the_wide_default_never_makes_the_host_wait():
    assert waits(ep.default_algorithm(SPACES[1], parallel=256), SPACES[1]) == 0
    assert waits(ep.CMAES(), SPACES[1]) == 0 < waits(ep.Restart(ep.CMAES()), SPACES[1])


def test_a_rule_that_reads_the_population_does_not_mistake_a_descent_for_a_collapse():
    result = ep.minimize(
        lambda x: sphere(x - 1), SPACES[1], parallel=20, stop=ep.stop.Collapsed(1e-3)
    )
    assert (
        result.status == ep.Status.COLLAPSED
        and result.fun < 1e-3
        and result.nfev == 20 * result.nit
    )
