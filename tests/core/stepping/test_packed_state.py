"""From plain Python, `tell` leaves a small state packed. It must behave as any other state."""

import copy
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical, counting_compiles

SPACE, CMAES = ep.Box(-5, 5, shape=4), ep.CMAES()


def told(state, algorithm=CMAES, rounds=1):
    for _ in range(rounds):
        state = algorithm.tell(state, np.square(np.asarray(algorithm.ask(state), float)).sum(1))
    return state


def test_it_agrees_with_a_jitted_tell():
    before = told(CMAES.init(0, SPACE), rounds=3)
    values = np.arange(8.0) - 3
    chex.assert_trees_all_close(
        CMAES.tell(before, values), jax.jit(CMAES.tell)(before, values), rtol=1e-4, atol=1e-5
    )


def test_it_survives_every_way_of_storing_and_an_old_one_can_go_on(tmp_path):
    fresh = lambda: told(CMAES.init(0, SPACE), rounds=3)
    ep.save(tmp_path / "state", fresh())
    original = fresh()
    expected = told(original, rounds=2)
    for same in (
        original,
        pickle.loads(pickle.dumps(fresh())),
        copy.deepcopy(fresh()),
        fresh().replace(),
        jax.tree.map(np.asarray, fresh()),
        ep.load(tmp_path / "state", like=CMAES.init(1, SPACE)),
    ):
        assert_identical(told(same, rounds=2), expected)


def test_a_changed_state_or_algorithm_is_heeded():
    state = told(CMAES.init(0, SPACE), rounds=2)
    assert told(CMAES.inject(state, np.zeros((1, 4)))).best_fun == 0
    still, moving = ep.PSO(8, 0, 0, 0), ep.PSO(8)
    state = told(moving.init(0, SPACE), moving, rounds=2)
    np.testing.assert_array_equal(still.ask(told(state, still)), moving.ask(state))


def test_the_best_point_is_exactly_one_that_was_asked_and_no_round_compiles(full_xla):
    state, seen = told(CMAES.init(0, SPACE), rounds=2), []
    with counting_compiles() as compiles:
        for _ in range(40):
            seen += np.asarray(CMAES.ask(state)).tolist()
            state = told(state)
            assert state.nfev == 16 + len(seen)
        assert np.asarray(state.best_x).tolist() in seen
    assert not compiles


@pytest.mark.parametrize("kind", [list, tuple, np.array, np.float32, np.int64, jnp.array])
def test_values_of_any_kind_give_the_same_state(kind):
    state, values = told(CMAES.init(0, SPACE)), [3.0, -1, 4, 1, 5, 9, 2, 6]
    following = CMAES.tell(state, kind(list(map(float, values))))
    assert following.best_fun == -1
    assert_identical(following, CMAES.tell(state, values))


def test_odd_values_are_still_read_with_care():
    state = told(CMAES.init(0, SPACE))
    assert CMAES.tell(state, np.array([np.nan, np.inf, -2, *range(5)])).best_fun == -2
    with pytest.warns(RuntimeWarning, match="overflow"):
        CMAES.tell(state, np.full(8, 1e300))
    with pytest.raises(ValueError, match="one entry for each of the 8"):
        CMAES.tell(state, np.zeros(7))


@pytest.mark.parametrize(
    ("change", "expected"),
    [(lambda memory: memory + 0.5, [1.5]), (lambda memory: jnp.append(memory, 1), [0, 1, 1, 1])],
    ids=["dtype", "shape"],
)
def test_outside_compiled_loops_a_memory_may_change_its_form(change, expected):
    class Changing(ep.Algorithm):
        def batch_size(self, space):
            return 4

        def start(self, key, space, points, fitness):
            return jnp.zeros(1, int)

        def evolve(self, key, space, memory, points, fitness):
            return change(memory), points / 2

    algorithm = Changing()
    on_host = ep.minimize(ep.on_host(np.sum), SPACE, algorithm, generations=3).state
    for state in on_host, told(algorithm.init(0, SPACE), algorithm, rounds=3):
        np.testing.assert_array_equal(state.search.memory, expected)
