"""A tuning run that is resumed with more rounds, with other code, or from another user's file."""

import functools

import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import output_of, start_python
from tests.tuning.tasks import FUNCTIONS, METHODS, SPACE, counted, host_init, replayed


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.mark.parametrize(
    ("method", "kind", "stops_at"),
    [("Halving", "host", None), ("Halving", "jax", 20), ("PBT", "host", None), ("PBT", "host", 20)],
)
def test_more_rounds_go_on_from_the_models(method, kind, stops_at, path):
    run = functools.partial(ep.tune, *FUNCTIONS[kind], SPACE, METHODS[method], checkpoint=path)
    first = run(rounds=10, budget=60, callback=lambda own: own.nfev >= (stops_at or 99))
    with pytest.raises(
        ep.CheckpointError if method == "Halving" else ValueError, match="budget=60"
    ):
        run(rounds=55, budget=60)
    part, before = counted(lambda: run(rounds=16, budget=120, callback=lambda _: True))
    result, calls = counted(lambda: run(rounds=16, budget=120))
    assert result.success and first.nfev + before + calls == result.nfev <= 120
    assert result.model["count"] == 16 and part.curves.shape[1] == 16
    known = np.nonzero(np.isfinite(first.curves))
    np.testing.assert_array_equal(result.curves[known], first.curves[known])
    assert result.fun == pytest.approx(replayed(result.schedule)[1], abs=1e-6)
    assert stops_at or method == "PBT" or result.fun <= first.fun


def test_a_budget_that_pbt_cannot_use_is_named(path):
    run = functools.partial(
        ep.tune, *FUNCTIONS["host"], SPACE, ep.PBT(4), rounds=10, checkpoint=path
    )
    assert run(budget=40).status == ep.Status.MAX_EVALS
    with pytest.warns(UserWarning, match="only 40 of budget=400.*Raise rounds"):
        result = run(budget=400)
    assert result.success and "part of the budget unused" in result.message


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_another_train_is_refused_and_one_that_scores_alike_is_not(kind, path):
    init, train = FUNCTIONS[kind]
    mark = (
        (lambda f: f) if kind == "jax" else functools.partial(ep.on_host, catch=FloatingPointError)
    )

    def run(extra):
        def shifted(*arguments):
            model, score = train(*arguments)
            return model, score + extra

        own = train if extra is None else mark(shifted)
        return ep.tune(init, own, SPACE, ep.PBT(6), rounds=10, budget=60, checkpoint=path)

    first = run(None)
    with pytest.raises(ep.CheckpointError, match=r"another init or train.*x0"):
        run(1.0)
    assert run(0.0).fun == first.fun


def test_an_edit_that_changes_only_the_last_round_is_refused(path):
    def run(late):
        def train(age, settings, key):
            return age + 1, settings["rate"] / (age + 1) + late * (age == 19)

        space = {"rate": ep.Box(0.1, 1)}
        return ep.tune(lambda *_: 0, train, space, ep.PBT(2), rounds=20, budget=40, checkpoint=path)

    run(0.0)
    with pytest.raises(ep.CheckpointError, match="another init or train"):
        run(1.0)


SCRIPT = """
    def helper():
        return "{0}"

    class Model:
        def __init__(self):
            self.seen, self.helper = [], helper

        def step(self):
            self.seen.append("{0} " + self.helper())

    def train(model, settings, key):
        model.step()
        return model, settings["x"]

    init, space = lambda *_: Model(), dict(x=ep.Box(0, 1))
    options = dict(rounds={1}, budget=2 * {1}, checkpoint=sys.argv[1])
    model = ep.tune(init, ep.on_host(train), space, ep.PBT(2), **options).model
    print(type(model) is Model, model.seen)
"""


@pytest.mark.slow
def test_stored_models_take_on_the_classes_of_todays_script(path):
    output_of(start_python(SCRIPT.format("old", 1), path))
    assert output_of(start_python(SCRIPT.format("new", 2), path)) == "True ['old old', 'new new']\n"


def test_models_are_never_unpickled_from_a_file_that_another_user_may_write(path, monkeypatch):
    run = lambda: ep.tune(
        host_init, FUNCTIONS["host"][1], SPACE, ep.PBT(6), rounds=10, budget=60, checkpoint=path
    )
    run()
    path.chmod(0o646)
    with pytest.raises(ep.CheckpointError, match="another user"):
        run()
    path.chmod(0o644)
    assert run().success
    monkeypatch.setattr("os.geteuid", lambda: path.stat().st_uid + 1)
    with pytest.raises(ep.CheckpointError, match="another user"):
        run()
