"""`Schedule`, with members that only count, so that next to nothing is compiled."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.core.hooks import Origin
from evojax_pop.wrappers.schedule import Member, Policy, Schedule

SPACE = ep.Box(-1000, 1000, shape=1)
traced = []


class Walker(ep.Algorithm):
    """It moves by `pace` in each step, and counts the points that it has had to adopt."""

    pace: float = ep.static()

    def batch_size(self, space):
        return 1

    def start(self, key, space, points, fitness):
        return jnp.zeros((), jnp.int32)

    def evolve(self, key, space, memory, points, fitness):
        traced.append(self.pace)
        return memory, points + self.pace

    def adopt(self, space, memory, points, changed):
        return memory + changed.sum(dtype=memory.dtype)


@dataclasses.dataclass(frozen=True)
class Relay(Policy):
    """Each member has `length` steps, and the next starts at the best point. The last keeps on."""

    length: int
    main = "first"

    def start(self, plan, key, turns, origin):
        return plan.started(key, turns, "first", origin)

    def after_step(self, plan, key, turns, step):
        if not plan.has_code_for("first"):
            return turns
        is_due = plan.is_current(turns, "first") & (plan.steps_of(turns, "first") == self.length)
        turns = plan.started(key, turns, "second", Origin(turns.incumbent.point[None]), when=is_due)
        return plan.handed_to(turns, "second", is_due)


def relay(first, second, length=3):
    return Schedule((Member("first", first), Member("second", second, stage=1)), Relay(length))


def from_two(x):
    return abs(x[0] - 2)


def visited(algorithm, steps, **options):
    options = {"x0": np.zeros(1), "generations": steps, "record": "population"} | options
    return ep.minimize(from_two, SPACE, algorithm, **options).history.population.ravel()


def test_the_next_member_starts_at_the_best_point_inside_and_outside_jit():
    algorithm, expected = relay(Walker(1.5), Walker(10.0)), [0, 1.5, 3, 1.5, 11.5, 21.5]
    np.testing.assert_array_equal(visited(algorithm, 6), expected)
    np.testing.assert_array_equal(jax.jit(lambda: visited(algorithm, 6))(), expected)


def test_each_member_counts_only_its_own_steps():
    algorithm = relay(Walker(1.5), Walker(10.0))
    state = ep.minimize(from_two, SPACE, algorithm, generations=5).state
    assert state.search.memory.steps.tolist() == [3, 2]


def test_a_stage_is_traced_only_when_a_run_gets_to_it_and_an_equal_schedule_not_again():
    traced.clear()
    visited(relay(Walker(0.25), Walker(7.0)), 3)
    assert set(traced) == {0.25}
    traced.clear()
    visited(relay(Walker(0.25), Walker(7.0)), 5)
    assert set(traced) == {7.0}


def test_a_schedule_inside_another_keeps_its_stages():
    traced.clear()
    outer = relay(relay(Walker(1.0), Walker(0.5), length=2), Walker(100.0), length=5)
    assert outer.stages == [(0, 0), (0, 1), (1, 0)]
    np.testing.assert_array_equal(visited(outer, 7), [0, 1, 1, 1.5, 2, 2, 102])
    assert traced == [1.0, 0.5, 100.0]


@pytest.mark.parametrize(("steps", "adopted"), [(1, [1, 0]), (3, [0, 1])])
def test_an_injected_point_goes_to_the_current_member_alone(steps, adopted):
    state = (algorithm := relay(Walker(1.5), Walker(10.0))).init(0, SPACE, np.zeros(1))
    for _ in range(steps):
        state = algorithm.tell(state, abs(np.asarray(algorithm.ask(state))[:, 0] - 2))
    state = algorithm.inject(state, np.full(1, 50.0))
    assert [int(own.memory) for own in state.search.memory.searches.values()] == adopted
    assert algorithm.ask(algorithm.tell(state, [48.0])) == (51.5 if adopted[0] else 60)


def test_under_vmap_each_lane_has_its_own_best_point():
    run = lambda x0: visited(relay(Walker(1.5), Walker(10.0)), 4, x0=x0)[-1]
    np.testing.assert_array_equal(jax.vmap(run)(np.float32([[0], [2], [-5]])), [1.5, 2, -2])
