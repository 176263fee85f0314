import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.run import driver
from evojax_pop.run.loops import python_loop
from tests.helpers import assert_identical, sphere

WEIGHTS = jnp.ones(40_000)


@pytest.mark.parametrize("fun", [sphere, ep.on_host(lambda x: x @ x)], ids=["jax", "host"])
def test_a_large_run_is_overwritten_but_nothing_of_the_users(fun, tmp_path, monkeypatch):
    runs, keep = [], python_loop.Journal.keep
    spy = lambda journal, *new: runs.append(journal.run) or keep(journal, *new)
    monkeypatch.setattr(python_loop.Journal, "keep", spy)
    solve = lambda **more: ep.minimize(
        fun, ep.Unbounded(WEIGHTS), ep.DE(8), x0=WEIGHTS, generations=4, **more
    )
    saved = solve(checkpoint=tmp_path / "run")
    assert (
        all(run.state.search.candidates.is_deleted() for run in runs) and not WEIGHTS.is_deleted()
    )
    states = []
    assert_identical(solve(callback=states.append).state, saved.state)
    assert [int(state.generation) for state in states] == [1, 2, 3, 4]


def test_ctrl_c_waits_until_the_new_run_is_kept():
    steps = []
    with pytest.raises(KeyboardInterrupt), driver.uninterrupted(True):
        os.kill(os.getpid(), signal.SIGINT)
        steps.append("kept")
    assert steps == ["kept"] and signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [ep.DE(64), ep.PSO(64), ep.OpenES(64), ep.SNES(64)])
def test_a_donated_tell_overwrites_the_state(algorithm, full_xla):
    state = algorithm.init(0, ep.Unbounded(WEIGHTS))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
    tell = jax.jit(algorithm.tell, donate_argnums=0)
    memory = tell.lower(state, np.zeros(64, np.float32)).compile().memory_analysis()
    assert memory.alias_size_in_bytes > 0.95 * size
    assert memory.temp_size_in_bytes < 1.5 * size


@pytest.mark.slow
@pytest.mark.parametrize("members", [250, 256])
def test_a_large_step_stores_no_noise_beside_its_points(members, full_xla):
    algorithm, space = ep.OpenES(members), ep.Unbounded(jnp.zeros(400_000))
    state = jax.eval_shape(lambda: algorithm.init(0, space))
    step = jax.jit(lambda state: algorithm.step(state, sphere))
    memory = step.lower(state).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.1 * 4 * members * space.size
