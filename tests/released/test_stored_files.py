"""What users stored with a release opens whole, and goes on."""

import pickle
import shutil

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors.numpy

import evojax_pop as ep
from tests.fixtures import cases, make
from tests.helpers import ALGORITHMS, assert_identical, named, sphere
from tests.released import classes

V1 = make.FOLDER / "v1"
RUNS = make.runs()
NAMES = sorted(path.stem for path in V1.glob("*.safetensors"))
QUICK = "inequality", "own", "rules", "default-OnePlusOneES"


def arrays(name, prefix):
    """The file's arrays, read without the library."""
    stored = safetensors.numpy.load_file(V1 / f"{name}.safetensors")
    return {key: array for key, array in stored.items() if key.startswith(prefix + "/")}


def algorithm_of(name, as_of="0.1.0"):
    call = RUNS[name]
    if name == "default":
        return ep.default_algorithm(ep.Box(0, 1, shape=4), as_of=as_of)
    noisy = getattr(call["fun"], "noise", None) is not None
    return call.get("algorithm") or ep.default_algorithm(
        call["space"], call["max_evals"], noisy=noisy, as_of=as_of
    )


def blank_state(name, as_of="0.1.0"):
    call = RUNS[name]
    start = lambda: algorithm_of(name, as_of).init(
        0, call["space"], call.get("x0"), constraints=call.get("constraints")
    )
    return jax.eval_shape(start)


def test_every_stored_run_is_known():
    assert set(cases.runs()) <= set(NAMES) <= set(RUNS)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in NAMES],
)
def test_a_checkpoint_resumes_with_its_history_whole(name, tmp_path):
    path = shutil.copy(V1 / f"{name}.safetensors", tmp_path)
    assert_identical(
        named("state", ep.load(path, like=blank_state(name, None))), arrays(name, "state")
    )
    stored, call = arrays(name, "history"), RUNS[name]
    length = len(stored["history/best"])
    longer = {"generations": length + 3, "max_evals": call.get("max_evals", 10**4) * 2}
    result = ep.minimize(**call | longer, checkpoint=path)
    history = named("history", result.history.replace(nfev=None))
    assert_identical({key: rows[:length] for key, rows in history.items()}, stored)
    assert result.nit == len(result.history.best) == length + 3
    assert result.stderr > 0 if result.history.is_noisy else result.fun == result.history.best[-1]


@pytest.mark.parametrize("name", ["default-Portfolio", "default-OnePlusOneES", "default-GA"])
def test_todays_default_steps_the_state_of_the_old_one(name):
    today = algorithm_of(name, None)
    state = ep.load(V1 / f"{name}.safetensors", like=blank_state(name, None))
    assert state.algorithm_name != type(today).__name__
    following = jax.eval_shape(lambda state: today.step(state, RUNS[name]["fun"]), state)
    chex.assert_trees_all_equal_shapes_and_dtypes(following, state)
    assert np.shape(today.mean(state)) == np.shape(state.best_x)


def test_orbax_states_open():
    device = jax.device_put(0).sharding
    placed = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device)
    like = jax.tree.map(placed, {name: blank_state(name) for name in NAMES})
    with ocp.StandardCheckpointer() as orbax:
        states = orbax.restore(V1 / "orbax", like)
    for name, state in states.items():
        assert_identical(named("state", state), arrays(name, "state"))
        if state.constraints is not None:  # the ledgers of today's states come back empty
            step = lambda s, _, n=name: (algorithm_of(n).step(s, RUNS[n]["fun"]), 0)
            jax.eval_shape(lambda s, step=step: jax.lax.scan(step, s, length=2), state)


@pytest.mark.filterwarnings("ignore:Sharding info")
def test_load_takes_what_orbax_restores_without_a_target():
    with ocp.StandardCheckpointer() as orbax:
        trees = orbax.restore(V1 / "orbax")
    for name in ("inequality", "equality"):
        state = ep.load(trees[name], like=blank_state(name))
        assert_identical(named("state", state), arrays(name, "state"))


def test_orbax_keeps_the_ledgers_of_todays_states(tmp_path):
    fresh = ep.CMAES().init(0, cases.BOX, constraints=RUNS["equality"]["constraints"])
    state = ep.CMAES().step(fresh, sphere)
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "state", state)
        orbax.wait_until_finished()
        assert_identical(orbax.restore(tmp_path / "state", fresh), state)
    assert state.search.ledger.any() and state.best.units.all()


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((V1 / "objects.pickle").read_bytes())


@pytest.mark.slow
def test_pickled_results_and_algorithms_open_and_go_on(pickled):
    for name, result in pickled["results"].items():
        assert isinstance(result, ep.Result) and result.message in repr(result)
        assert_identical(named("state", result.state), arrays(name, "state"))
        algorithm = pickled["algorithms"][name] or algorithm_of(name)
        if name in ALGORITHMS and name != "default":
            assert repr(algorithm) == repr(ALGORITHMS[name])
        step = lambda state, a=algorithm, name=name: a.step(
            state, RUNS[name]["fun"], *RUNS[name].get("args", ())
        )
        # A scan demands that the old structure is the one that a step gives today.
        jax.eval_shape(
            lambda s, step=step: jax.lax.scan(lambda s, _: (step(s), 0), s, length=2), result.state
        )
    state = pickled["algorithms"]["CMAES"].step(pickled["results"]["CMAES"].state, sphere)
    assert state.generation == make.GENERATIONS + 1


def test_a_pickled_sweep_and_other_objects_open(pickled):
    runs = pickled["sweep"]
    assert runs.settings == [{"CR": 0.1}, {"CR": 0.9}] and len(runs.table()) == 2
    np.testing.assert_allclose(runs.fun, np.sum(runs.x**2, axis=-1), rtol=1e-5)
    np.testing.assert_array_equal(runs.histories[1].values.min(axis=(1, 2)), runs.fun[1])
    ga, memetic, objective, rule, status, constrained, *states = pickled["others"]
    assert status is ep.Status.TARGET and all(state.generation == 5 for state in states)
    assert ga.niching.radius == 1 and memetic.inner.initializer.steps == 10
    assert objective.is_batched and objective(np.ones(2)) == 2
    assert ep.minimize(sphere, cases.BOX, ep.DE(8), stop=rule, generations=2).nit == 2
    told = ep.DE(8).tell(constrained, np.ones(8), inequality=np.ones(8), equality=np.zeros(8))
    assert told.best_violation == 1


@pytest.mark.parametrize("path", sorted(classes.FOLDER.glob("classes-*.txt")), ids=lambda p: p.stem)
def test_pickle_finds_every_class_under_its_released_name(path):
    for module, name in classes.pinned(path):
        assert isinstance(pickle.loads(f"c{module}\n{name}\n.".encode()), type), (module, name)
