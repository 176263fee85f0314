"""An exception reaches the user as it is, and carries the run so far."""

import pickle

import numpy as np
import pytest

import evojax_pop as ep

BOX = ep.Box(-2, 2, shape=3)
slow = pytest.mark.slow


def failing_at(count, f, error=None):
    """The function, and a list of what its calls return."""
    returned = []

    def own(*arguments):
        if len(returned) == count:
            raise error or KeyError("no license")
        returned.append(f(*arguments))
        return returned[-1]

    return own, returned


def caught(run, kind=KeyError):
    with pytest.raises(kind) as information:
        run()
    return information.value


@pytest.mark.parametrize(
    ("algorithm", "count", "options"),
    [
        (ep.DE(10), 94, {}),
        (ep.DE(10), 90, {}),
        (ep.DE(10), 3, {}),
        (ep.DE(10), 94, {"workers": 1}),
        pytest.param(None, 94, {}, marks=slow),
        pytest.param(ep.Memetic(ep.DE(10), steps=2), 44, {}, marks=slow),
    ],
)
def test_every_finished_trial_is_kept(algorithm, count, options):
    f, values = failing_at(count, lambda x: float(x @ x))
    error = caught(lambda: ep.maximize(ep.on_host(f, **options), BOX, algorithm, max_evals=100))
    result = error.result
    assert error.args == ("no license",) and "`result`" in error.__notes__[-1]
    assert [row["fun"] for row in result.trials()] == values and result.nfev == count
    assert result.fun == max(values) == pytest.approx(result.x @ result.x)
    assert result.status == ep.Status.ERROR and not result.success
    assert pickle.loads(pickle.dumps(error)).result.trials() == result.trials()


def test_ctrl_c_and_a_failing_callback_keep_it_too():
    f, values = failing_at(25, lambda x: float(x @ x), KeyboardInterrupt())
    run = lambda: ep.minimize(ep.on_host(f), BOX, ep.DE(10), max_evals=100)
    assert caught(run, KeyboardInterrupt).result.fun == min(values)
    log = failing_at(2, lambda state: None)[0]
    run = lambda: ep.minimize(lambda x: x @ x, BOX, ep.DE(10), generations=9, callback=log)
    assert caught(run).result.nit == 3


def test_with_nothing_finished_there_is_no_result_and_no_note():
    error = caught(lambda: ep.minimize(ep.on_host(failing_at(0, sum)[0]), BOX, ep.DE(10)))
    assert error.result is None and not hasattr(error, "__notes__")


def test_an_exceptions_own_result_stays():
    (own := KeyError()).result = "mine"
    f = ep.on_host(failing_at(12, sum, own)[0])
    error = caught(lambda: ep.minimize(f, BOX, ep.DE(10)))
    assert error.result == "mine" and error.partial_result.nfev == 12


@slow
def test_with_constraints_and_aux_the_answer_is_a_finished_feasible_trial():
    f, returned = failing_at(57, lambda x: (float(x @ x), {"x": x}))
    limit = ep.Constraints(lambda aux: 0.5 - aux["x"][0], of="aux")
    run = lambda: ep.minimize(ep.on_host(f), BOX, ep.DE(10), constraints=limit, has_aux=True)
    result = caught(run).result
    assert result.fun == min(value for value, aux in returned if aux["x"][0] >= 0.5)
    assert result.nfev == 57 and np.array_equal(result.aux["x"], result.x)


@slow
@pytest.mark.parametrize("count", [500, 580])
def test_a_noisy_run_shows_no_luck_even_if_its_retest_fails(count):
    noisy = lambda x, key: x @ x + 10 * np.random.default_rng(key).normal()
    f = ep.on_host(ep.stochastic(failing_at(count, noisy)[0]))
    result = caught(lambda: ep.minimize(f, BOX, ep.PGPE(10), max_evals=600)).result
    assert result.fun > -8 and result.nfev == min(count, 540)


@slow
@pytest.mark.parametrize("objectives", [2, 3])
def test_a_front(objectives):
    f, values = failing_at(45, lambda x: x[:objectives] ** 2)
    front = caught(lambda: ep.pareto(ep.on_host(f), BOX, ep.NSGA2(20), max_evals=100)).result
    assert front.nfev == len(front.trials()) == 45 and not front.success
    np.testing.assert_array_equal(front.fun.min(axis=0), np.min(values, axis=0))


@slow
@pytest.mark.parametrize("method", [None, ep.PBT(4)], ids=["default", "PBT"])
def test_tuning(method):
    train, rounds = failing_at(22, lambda model, s, key: (model + s, float(abs(model + s - 1))))
    run = lambda: ep.tune(
        lambda s, key: 0.0, ep.on_host(train), ep.Box(0, 1), method, rounds=6, budget=24
    )
    result = caught(run).result
    assert 22 - 6 < result.nfev <= 22  # only the failing trial may lose rounds
    assert result.status == ep.Status.ERROR and not result.success
    assert result.fun == pytest.approx(abs(result.model - 1), abs=1e-6)
    assert any(result.fun == pytest.approx(score, abs=1e-6) for _, score in rounds)


@slow
def test_many_long_messages_fit_in_a_checkpoint(tmp_path):
    def f(x):
        raise ValueError(f"{x[0]} " + "é\n" * 25_000)

    options = {"max_evals": 2000, "checkpoint": tmp_path / "run"}
    run = lambda: ep.minimize(ep.on_host(f, catch=ValueError), BOX, ep.DE(50), **options)
    first = run()
    assert len(first.errors) == 2000 and run().errors == first.errors
