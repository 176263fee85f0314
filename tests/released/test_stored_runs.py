"""What users stored with a release opens whole and goes on: files, Orbax trees and pickles."""

import functools
import json
import pickle
import re
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors
import safetensors.numpy

import evojax_pop as ep
from tests.fixtures import added, cases, defaults, later, make
from tests.helpers import ALGORITHMS, assert_identical, named, sphere
from tests.released import classes

V1 = make.FOLDER / "v1"


class Stored(NamedTuple):
    """A file, with the arguments of the call that wrote it."""

    path: Path
    call: dict

    @property
    def is_a_default(self):
        return self.call.get("algorithm") is None or self.call["algorithm"].default is not None

    @property
    def objectives(self):
        return len(arrays_of(self.path).get("state/archive/ideal", [0]))

    @property
    def algorithm(self):
        """What a user would build today, without knowing what the default picked."""
        space, budget = self.call["space"], self.call.get("max_evals")
        own = self.call.get("algorithm")
        return own or ep.default_algorithm(space, budget, objectives=self.objectives)

    def blank(self):
        given = {
            k: self.call[k] for k in ("x0", "constraints", "size", "maximize") if k in self.call
        }
        given["objectives"] = self.objectives
        return jax.eval_shape(lambda: self.algorithm.init(0, self.call["space"], **given))

    def resumed(self, path, steps):
        call = self.call | {"checkpoint": path, "callback": lambda s: s.generation >= steps}
        call |= {"generations": steps} if "generations" in call else {}
        call |= (
            {"max_evals": 2 * call["max_evals"]}
            if self.path.parent == V1 and "max_evals" in call
            else {}
        )
        return (ep.pareto if self.objectives > 1 else ep.minimize)(**call)


def stored_runs():
    yield from ((V1, name, call) for name, call in make.runs().items())
    yield from ((added.FOLDER, name, call) for name, (_, call) in added.runs().items())
    for source in defaults, later:
        for release, own in source.CASES.items():
            for name, case in own.items():
                call = {"fun": case.fun, "space": case.space, "max_evals": case.max_evals}
                yield source.folder(release), name, call | (case.options or {})


RUNS = {
    str(path.relative_to(V1).with_suffix("")): Stored(path, call)
    for folder, name, call in stored_runs()
    if (path := folder / f"{name}.safetensors").exists()
}


@functools.cache
def arrays_of(path):
    """Read without the library."""
    return safetensors.numpy.load_file(path)


def under(prefix, arrays):
    return {name: array for name, array in arrays.items() if name.startswith(prefix + "/")}


@functools.cache
def pickled(folder):
    return pickle.loads(next(folder.glob("*.pickle")).read_bytes())


def pickled_result(stored):
    found = pickled(stored.path.parent)
    return found.get("results", found).get(stored.path.stem)


@functools.cache
def trees(folder):
    with ocp.StandardCheckpointer() as orbax:
        return orbax.restore(folder / "orbax")


def layout(stored):
    """The algorithm, and whether it knows only sums of violations, as 0.1.0 did."""
    with safetensors.safe_open(stored.path, "numpy") as file:
        name = json.loads(file.metadata()["notes"])["state"]["algorithm"]
    paths = arrays_of(stored.path)
    return name, "state/best/violation" in paths and "state/best/unrelaxed" not in paths


def steps_of(stored):
    return len(arrays_of(stored.path)["history/best"])


# The longest run of a layout has got to its latest stage.
ONE_OF_EACH_LAYOUT = {
    layout(RUNS[name]): name for name in sorted(RUNS, key=lambda k: steps_of(RUNS[k]))
}
# These differ from their layout's in what is kept beside the search.
FURTHER = "own rules record host inequality 0.2.0/defaults/pinned"
FURTHER += " 0.2.0/later/adafactor 0.2.0/later/front-host 0.3.0/defaults/data"
RESUMED = sorted({*ONE_OF_EACH_LAYOUT.values(), *FURTHER.split()})
QUICK = "inequality", "own", "rules"
pytestmark = pytest.mark.filterwarnings("ignore:Sharding info")


def test_every_stored_file_is_known():
    others = re.compile(r"/(settings|unfinished)/|/(lanes|state)\.")
    files = {path for path in V1.rglob("*.safetensors") if not others.search(str(path))}
    assert files == {stored.path for stored in RUNS.values()}


def assert_holds(state, stored):
    """A named algorithm has each array under its path. A default has kept all of its searches."""
    old, new = under("state", arrays_of(stored.path)), named("state", state)
    new["state/best_genome"] = np.asarray(state.best_row)
    honest = lambda name: re.sub("(warmup|ledger)$", "lagrangian_state", name)
    old = {honest(name).replace("best/unrelaxed", "best/units"): own for name, own in old.items()}
    old = {name: own for name, own in old.items() if "/aux" not in name}  # which a result holds
    outside = {name: own for name, own in old.items() if "/search/memory/" not in name}
    exact = outside if stored.is_a_default else old
    assert_identical({name: new[name] for name in exact}, exact)
    kept = {(leaf.shape, np.asarray(leaf).tobytes()) for leaf in new.values()}
    assert not [
        k for k, own in old.items() if own.size > 1 and (own.shape, own.tobytes()) not in kept
    ]


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_a_tree_and_a_pickle_open_as_the_same_state(name):
    stored = RUNS[name]
    result, tree = pickled_result(stored), trees(stored.path.parent)[stored.path.stem]
    like = stored.blank() if result is None else result.state
    assert_holds(state := ep.load(stored.path, like), stored)
    assert_identical(jax.device_put(state), jax.device_put(ep.load(tree, like)))
    if result is not None:
        assert_identical(state, result.state)
        assert result.nit == steps_of(stored) and result.message in repr(result)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in RESUMED],
)
def test_a_checkpoint_resumes_with_its_history_whole(name, tmp_path):
    stored, path = RUNS[name], shutil.copy(RUNS[name].path, tmp_path)
    steps, before = steps_of(stored), pickled_result(stored)
    result = stored.resumed(path, steps + 2)
    assert result.nit == len(result.history.best) == steps + 2
    history = named("history", result.history.replace(nfev=None))  # which no file holds
    old = under("history", arrays_of(stored.path))
    assert_identical({key: history[key][:steps] for key in old}, old)
    if not result.history.is_noisy:
        gains = np.diff(result.history.best[steps - 1 :], axis=0) * result.state.sign
        assert (
            stored.objectives > 1 or result.violation < before_violation(old) or (gains <= 0).all()
        )
    if before is not None:
        assert result.history.nfev[steps - 1] == before.state.nfev
        if before.history.trials is not None and before.answer is None:
            np.testing.assert_equal(result.trials()[: before.nfev], before.trials())
    again = ep.load(path, like=result.state)  # from today's format
    assert_identical(again.search, result.state.search)


def before_violation(history):
    return history.get("history/violation", [0])[-1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RESUMED if RUNS[name].is_a_default])
def test_the_state_of_todays_default_serves_to_open_that_of_any_earlier_one(name):
    stored = RUNS[name]
    assert_holds(ep.load(stored.path, like := stored.blank()), stored)
    if name.startswith("0.3.0/later"):  # a tree does not say which it is
        assert_holds(ep.load(trees(stored.path.parent)[stored.path.stem], like), stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CMAES", "default-GA", "0.3.0/defaults/long-budget"])
def test_a_pickled_state_goes_on_as_its_checkpoint_does(name, tmp_path):
    stored, folder = RUNS[name], RUNS[name].path.parent
    old = pickled(folder)["algorithms"][stored.path.stem] or stored.algorithm
    step = lambda state, _: (old.step(state, stored.call["fun"]), None)
    state = jax.lax.scan(step, pickled_result(stored).state, length=2)[0]
    resumed = stored.resumed(shutil.copy(stored.path, tmp_path), steps_of(stored) + 2).state
    assert state.nfev == resumed.nfev
    np.testing.assert_allclose(old.ask(state), old.ask(resumed), atol=1e-3)


@pytest.mark.slow
def test_a_default_of_0_3_0_keeps_its_course(tmp_path):
    """Its descent had begun, and a new one would need more steps than are left here."""
    stored = RUNS["0.3.0/defaults/reals-descending"]
    assert stored.resumed(shutil.copy(stored.path, tmp_path), steps_of(stored) + 1).fun < 1e-6


@pytest.mark.parametrize("release", later.CASES)
def test_saved_states_open_also_those_of_several_runs(release):
    folder, results = later.folder(release), pickled(later.folder(release))
    first = lambda key: ep.default_algorithm(cases.BOX, 100).init(key, cases.BOX)
    like = jax.eval_shape(jax.vmap(first), np.arange(3))
    for source in folder / "lanes.safetensors", trees(folder)["lanes"]:
        state = ep.load(source, like)
        assert_identical(state.search, results["lanes"].state.search)
        np.testing.assert_array_equal(state.best_x, results["lanes"].x)
    state = results["global-turn"].state
    assert_identical(ep.load(folder / "state.safetensors", state), state)


def test_orbax_restores_a_named_algorithm_without_constraints_into_a_fresh_state():
    def target(name):
        is_plain = not RUNS[name].is_a_default and "constraints" not in RUNS[name].call
        return RUNS[name].blank() if is_plain else trees(V1)[name]

    device = jax.device_put(0).sharding
    placed = lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=device)
    with ocp.StandardCheckpointer() as orbax:
        like = jax.tree.map(placed, {name: target(name) for name in trees(V1)})
        states = orbax.restore(V1 / "orbax", like)
    for name, state in states.items():
        assert_identical(named("state", state), under("state", arrays_of(RUNS[name].path)))
    assert isinstance(states["CMAES"], ep.State)


def test_pickled_algorithms_are_whole():
    for name, algorithm in pickled(V1)["algorithms"].items():
        if name in ALGORITHMS and name != "default":
            assert repr(algorithm) == repr(ALGORITHMS[name])
    for release in defaults.CASES:
        for name, algorithm in pickled(defaults.folder(release))["algorithms"].items():
            assert type(algorithm).__module__.startswith("evojax_pop."), name
            assert "migrations" not in type(algorithm).__module__ and repr(algorithm)


def test_a_pickled_front_gives_its_points_and_values():
    front, mixed = (pickled(added.FOLDER)[name] for name in ("front-NSGA2", "front-mixed"))
    np.testing.assert_allclose(front.fun, [added.two(x) for x in front.x], rtol=1e-5)
    np.testing.assert_array_equal(mixed.aux, 2 * mixed.x["x"])
    np.testing.assert_allclose(mixed.fun[:, 2], -mixed.x["n"] * mixed.x["x"], rtol=1e-5)


@pytest.mark.parametrize("release", defaults.CASES)
def test_a_pickled_result_of_a_host_function_and_a_sweep_are_whole(release):
    found = pickled(defaults.folder(release))
    result, runs = found["results"]["few-host"], found["sweep"]
    assert result.aux == {"n": result.x["n"]} and result.fun == defaults.mixed_bowl(result.x)
    rows = result.trials()
    assert len(rows) == 8 and all((row["n"] == 4) == bool(row["error"]) for row in rows)
    np.testing.assert_allclose(runs.fun, np.sum(runs.x**2, axis=-1), rtol=1e-5)


def test_a_pickled_sweep_and_other_objects_open():
    runs = pickled(V1)["sweep"]
    assert runs.settings == [{"CR": 0.1}, {"CR": 0.9}] and len(runs.table()) == 2
    np.testing.assert_array_equal(runs.histories[1].values.min(axis=(1, 2)), runs.fun[1])
    ga, memetic, objective, rule, status, constrained, *states = pickled(V1)["others"]
    assert status is ep.Status.TARGET and all(state.generation == 5 for state in states)
    assert ga.niching.radius == 1 and memetic.inner.initializer.steps == 10
    assert objective.is_batched and objective(np.ones(2)) == 2
    assert ep.minimize(sphere, cases.BOX, ep.DE(8), stop=rule, generations=2).nit == 2
    told = ep.DE(8).tell(constrained, np.ones(8), inequality=np.ones(8), equality=np.zeros(8))
    assert told.best_violation == 1


def test_a_users_algorithm_may_have_a_name_that_a_default_had(tmp_path):
    state = type("Staged", (ep.DE,), {})(8).init(0, cases.BOX)
    ep.save(tmp_path / "state", state)
    for same in (pickle.loads(pickle.dumps(state)), ep.load(tmp_path / "state", like=state)):
        assert_identical(same, state)


@pytest.mark.parametrize("path", sorted(classes.FOLDER.glob("classes-*.txt")), ids=lambda p: p.stem)
def test_pickle_finds_every_class_under_its_released_name(path):
    for module, name in classes.pinned(path):
        assert isinstance(pickle.loads(f"c{module}\n{name}\n.".encode()), type), (module, name)
