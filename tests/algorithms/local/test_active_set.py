import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from evojax_pop.algorithms.local import subproblem

solve = jax.jit(subproblem.solve)


def random_problem(rng, shift):
    """Far more planes than variables, some doubled, many through one point, two of them thin."""
    root, rows, inside = rng.normal(size=(6, 6)), rng.normal(size=(24, 6)), rng.normal(size=6)
    rows[20:] = 2 * rows[:4]
    most = rows @ inside + rng.choice([0, 1], 24) - shift * rng.random(24)
    least = np.full(24, -np.inf)
    least[4:6] = most[4:6] = rows[4:6] @ inside
    return root @ root.T + 0.01 * np.eye(6), 10 * rng.normal(size=6), rows, least, most


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-3)])
def test_the_solution_meets_the_conditions_of_optimality(x64, dtype, tolerance):
    rng = np.random.default_rng(0)
    for _ in range(200):
        hessian, gradient, rows, least, most = problem = random_problem(rng, 0)
        point, multipliers, exists = map(
            np.asarray, solve(*(part.astype(dtype) for part in problem))
        )
        heights, force = rows @ point, 1 + np.abs(multipliers).max()
        assert exists and np.all((heights > least - tolerance) & (heights < most + tolerance))
        assert (
            np.abs(hessian @ point + gradient + multipliers @ rows).max() < 10 * tolerance * force
        )
        assert np.all(
            np.abs(np.where(multipliers > 0, most, least) - heights)[multipliers != 0] < tolerance
        )


def test_it_agrees_with_a_linear_program_on_whether_there_is_a_solution(x64):
    rng, answers = np.random.default_rng(1), []
    for _ in range(200):
        *_, rows, least, most = problem = random_problem(rng, rng.choice([-0.5, 0.3]))
        theirs = linprog(np.zeros(6), rows, most, rows[4:6], least[4:6], bounds=(None, None))
        answers.append(theirs.success)
        assert solve(*problem).exists == theirs.success
    assert 40 < sum(answers) < 160
