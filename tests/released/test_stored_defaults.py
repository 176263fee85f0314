"""What users stored with each case of the default of 0.2.0 opens whole, and goes on."""

import pickle
import shutil

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors.numpy

import evojax_pop as ep
from tests.fixtures import defaults
from tests.fixtures.defaults import CASES
from tests.helpers import assert_identical, named

FOLDER = defaults.folder("0.2.0")


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.fixture(scope="module")
def blanks():
    """The shapes of a first state of today's default, for each case."""
    first = lambda case: jax.eval_shape(lambda: case.first_state(case.algorithm()))
    return {name: first(case) for name, case in CASES.items()}


def stored_arrays(name, prefix):
    """The file's arrays, read without the library."""
    stored = safetensors.numpy.load_file(FOLDER / f"{name}.safetensors")
    return {key: array for key, array in stored.items() if key.startswith(prefix + "/")}


@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_and_a_pickle_open_as_the_same_state(name, pickled, blanks):
    result, loaded = pickled["results"][name], ep.load(FOLDER / f"{name}.safetensors", blanks[name])
    for state in (result.state, loaded):
        assert_identical(named("state", state), stored_arrays(name, "state"))
    assert result.state.algorithm_name == loaded.algorithm_name
    assert result.nit == CASES[name].steps and result.message in repr(result)
    if name in pickled["algorithms"]:
        assert type(pickled["algorithms"][name]) is type(CASES[name].algorithm(as_of="0.2.0"))


@pytest.mark.parametrize("name", CASES)
def test_todays_default_steps_the_state_of_an_old_one(name, pickled, blanks):
    case, state = CASES[name], pickled["results"][name].state
    if blanks[name].algorithm_name == state.algorithm_name:
        pytest.skip("The default for this case is the same.")
    following = jax.eval_shape(lambda own: case.algorithm().step(own, case.fun), state)
    assert jax.tree.structure(following) == jax.tree.structure(state)


WITH_PINNED = "pinned", "frozen", "optax"  # whose states have shrunk since


def test_orbax_states_open(pickled):
    old = lambda case: jax.eval_shape(lambda: case.first_state(case.algorithm(as_of="0.2.0")))
    blanks = {name: old(case) for name, case in CASES.items()}
    blanks = blanks | {name: pickled["results"][name].state for name in WITH_PINNED}
    device = jax.sharding.SingleDeviceSharding(jax.devices()[0])
    placed = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device)
    with ocp.StandardCheckpointer() as orbax:
        states = orbax.restore(FOLDER / "orbax", jax.tree.map(placed, blanks))
    for name, state in states.items():
        narrowed = jax.device_get(jax.device_put(stored_arrays(name, "state")))  # as of a host run
        assert_identical(named("state", state), narrowed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sharding info")
def test_orbax_states_with_genes_for_pinned_variables_open_through_load(blanks):
    with ocp.StandardCheckpointer() as orbax:
        trees = orbax.restore(FOLDER / "orbax")
    for name in WITH_PINNED:
        state = ep.load(trees[name], like=blanks[name])
        assert_identical(named("state", state), stored_arrays(name, "state"))
        step = lambda own, case=CASES[name]: case.algorithm().step(own, case.fun)
        assert jax.tree.structure(jax.eval_shape(step, state)) == jax.tree.structure(state)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_default_of_an_earlier_release_keeps_its_genes_for_pinned_variables(release):
    space = CASES["pinned"].space
    state = jax.eval_shape(lambda: ep.default_algorithm(space, as_of=release).init(0, space))
    assert state.best_genome.shape == (3,)


def test_a_pickled_result_of_a_host_function_and_a_sweep_are_whole(pickled):
    result, runs = pickled["results"]["few-host"], pickled["sweep"]
    assert result.aux == {"n": result.x["n"]} and result.fun == defaults.mixed_bowl(result.x)
    rows = result.trials()
    assert len(rows) == 8 and all((row["n"] == 4) == bool(row["error"]) for row in rows)
    np.testing.assert_allclose(runs.fun, np.sum(runs.x**2, axis=-1), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_checkpoint_resumes_with_its_history_whole(name, pickled, tmp_path):
    case, stored = CASES[name], pickled["results"][name]
    result = case.run(case.steps + 2, shutil.copy(FOLDER / f"{name}.safetensors", tmp_path))
    assert result.nit == len(result.history.best) == case.steps + 2
    history = named("history", result.history.replace(nfev=None))
    assert_identical(
        {key: rows[: case.steps] for key, rows in history.items()}, stored_arrays(name, "history")
    )
    assert jax.tree.structure(result.state) == jax.tree.structure(stored.state)
    algorithm = pickled["algorithms"].get(name) or case.algorithm()
    mean = jax.eval_shape(algorithm.mean, stored.state)
    assert jax.tree.structure(mean) == jax.tree.structure(stored.x)


def test_a_users_algorithm_may_have_a_name_that_a_default_had(tmp_path):
    own = type("Staged", (ep.DE,), {})(8)
    state = own.init(0, defaults.BOX)
    ep.save(tmp_path / "state", state)
    for same in (pickle.loads(pickle.dumps(state)), ep.load(tmp_path / "state", like=state)):
        assert_identical(same, state)
