"""What users stored with each case of the default of a release opens whole, and goes on."""

import functools
import pickle
import shutil

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors.numpy

import evojax_pop as ep
from tests.fixtures import defaults
from tests.fixtures.defaults import CASES, folder
from tests.helpers import assert_identical, named

# The quick tests take all that 0.2.0 stored, and some of what 0.3.0 did.
QUICK = "bits", "data", "large-model", "of-aux"
tier = lambda is_quick: () if is_quick else pytest.mark.slow
each_case = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, marks=tier(release == "0.2.0" or name in QUICK))
        for release in CASES
        for name in CASES[release]
    ],
)


@functools.cache
def pickled(release):
    return pickle.loads((folder(release) / "objects.pickle").read_bytes())


@functools.cache
def blank(release, name, as_of=None):
    """The shapes of a first state, by default of today's choice."""
    case = CASES[release][name]
    return jax.eval_shape(lambda: case.first_state(case.algorithm(as_of)))


def file_of(release, name):
    return folder(release) / f"{name}.safetensors"


def stored_arrays(release, name, prefix):
    """The file's arrays, read without the library."""
    stored = safetensors.numpy.load_file(file_of(release, name))
    return {key: array for key, array in stored.items() if key.startswith(prefix + "/")}


def test_this_release_has_stored_its_files_and_can_name_its_default():
    assert pickled(ep.__version__)["results"].keys() == CASES[ep.__version__].keys()
    for case in CASES[ep.__version__].values():
        choose = functools.partial(ep.default_algorithm, case.space, case.max_evals)
        assert repr(choose(as_of=ep.__version__)) == repr(choose())


@each_case
def test_a_checkpoint_and_a_pickle_open_as_the_same_state(release, name):
    case, result = CASES[release][name], pickled(release)["results"][name]
    loaded = ep.load(file_of(release, name), blank(release, name))
    for state in (result.state, loaded):
        assert_identical(named("state", state), stored_arrays(release, name, "state"))
    assert result.state.algorithm_name == loaded.algorithm_name
    assert result.nit == case.steps and result.message in repr(result)
    if name in (algorithms := pickled(release)["algorithms"]):
        assert type(algorithms[name]) is type(case.algorithm(as_of=release))


@each_case
def test_todays_default_steps_the_state_of_an_old_one(release, name):
    case, state = CASES[release][name], pickled(release)["results"][name].state
    if blank(release, name).algorithm_name == state.algorithm_name:
        pytest.skip("The default for this case is the same.")
    fun = ep.on_host(defaults.simulation, aux_like=state.best_x) if name == "of-aux" else case.fun
    following = jax.eval_shape(lambda own: case.algorithm().step(own, fun), state)
    assert jax.tree.structure(following) == jax.tree.structure(state)


WITH_PINNED = "pinned", "frozen", "optax"  # whose states have shrunk since 0.2.0


@pytest.mark.parametrize("release", [pytest.param(r, marks=tier(r == "0.2.0")) for r in CASES])
def test_orbax_states_open(release):
    blanks = {name: blank(release, name, as_of=release) for name in CASES[release]}
    if release == "0.2.0":
        blanks |= {name: pickled(release)["results"][name].state for name in WITH_PINNED}
    device = jax.device_put(0).sharding
    placed = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device)
    with ocp.StandardCheckpointer() as orbax:
        states = orbax.restore(folder(release) / "orbax", jax.tree.map(placed, blanks))
    for name, state in states.items():
        stored = stored_arrays(release, name, "state")
        narrowed = jax.device_get(jax.device_put(stored))  # as of a host run
        assert_identical(named("state", state), narrowed)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Sharding info")
def test_orbax_states_with_genes_for_pinned_variables_open_through_load():
    with ocp.StandardCheckpointer() as orbax:
        trees = orbax.restore(folder("0.2.0") / "orbax")
    for name in WITH_PINNED:
        case, state = CASES["0.2.0"][name], ep.load(trees[name], like=blank("0.2.0", name))
        assert_identical(named("state", state), stored_arrays("0.2.0", name, "state"))
        step = lambda own, case=case: case.algorithm().step(own, case.fun)
        assert jax.tree.structure(jax.eval_shape(step, state)) == jax.tree.structure(state)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_default_of_an_earlier_release_keeps_its_genes_for_pinned_variables(release):
    space = CASES["0.2.0"]["pinned"].space
    state = jax.eval_shape(lambda: ep.default_algorithm(space, as_of=release).init(0, space))
    assert state.best_genome.shape == (3,)


@pytest.mark.parametrize("release", CASES)
def test_a_pickled_result_of_a_host_function_and_a_sweep_are_whole(release):
    result, runs = pickled(release)["results"]["few-host"], pickled(release)["sweep"]
    assert result.aux == {"n": result.x["n"]} and result.fun == defaults.mixed_bowl(result.x)
    rows = result.trials()
    assert len(rows) == 8 and all((row["n"] == 4) == bool(row["error"]) for row in rows)
    np.testing.assert_allclose(runs.fun, np.sum(runs.x**2, axis=-1), rtol=1e-5)


@pytest.mark.slow
@each_case
def test_a_checkpoint_resumes_with_its_history_whole(release, name, tmp_path):
    case, stored = CASES[release][name], pickled(release)["results"][name]
    result = case.run(case.steps + 2, shutil.copy(file_of(release, name), tmp_path))
    assert result.nit == len(result.history.best) == case.steps + 2
    history = named("history", result.history.replace(nfev=None))  # which no file holds
    old = stored_arrays(release, name, "history")
    assert_identical({key: rows[: case.steps] for key, rows in history.items()}, old)
    assert jax.tree.structure(result.state) == jax.tree.structure(stored.state)
    algorithm = pickled(release)["algorithms"].get(name) or case.algorithm()
    mean = jax.eval_shape(algorithm.mean, stored.state)
    in_a_trace = lambda: jax.eval_shape(lambda state: state.best_x, stored.state)
    point = in_a_trace() if name == "branches" else stored.x  # there it has every branch
    assert jax.tree.structure(mean) == jax.tree.structure(point)


def test_a_users_algorithm_may_have_a_name_that_a_default_had(tmp_path):
    own = type("Staged", (ep.DE,), {})(8)
    state = own.init(0, defaults.BOX)
    ep.save(tmp_path / "state", state)
    for same in (pickle.loads(pickle.dumps(state)), ep.load(tmp_path / "state", like=state)):
        assert_identical(same, state)
