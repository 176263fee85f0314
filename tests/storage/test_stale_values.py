"""No value of another function, or of other data, comes back from a checkpoint."""

import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from evojax_pop.support.fingerprints import fingerprint
from tests.helpers import assert_identical, output_of, start_python

BOX, DE = ep.Box(-5, 5, shape=3), ep.DE(10)
KINDS = {"jax": lambda f: f, "host": ep.on_host}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


def bowl(center, floor=0.0):
    return lambda x: ((x - center) ** 2).sum() + floor


def assert_refused(run, path, reason="other functions.*x0="):
    before = path.read_bytes()
    with pytest.raises(ep.CheckpointError, match=reason):
        run()
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", KINDS)
def test_another_objective_is_refused_whether_its_code_or_its_variables_differ(kind, path):
    run = lambda f: ep.minimize(KINDS[kind](f), BOX, DE, generations=9, checkpoint=path)
    first = run(bowl(1.0))
    assert_refused(lambda: run(bowl(-2.0, 10.0)), path)
    assert_refused(lambda: run(lambda x: abs(x - 1).sum()), path)
    assert run(lambda x: ((1.0 - x) ** 2).sum()).fun == first.fun  # only written in another way


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [0.0, 4.0], ids=["violated", "still met"])
def test_another_constraint_is_refused(kind, limit, path):
    def run(most):
        rule = ep.Constraints(KINDS[kind](lambda x: x[0] - most))
        f = KINDS[kind](bowl(1.0))
        return ep.minimize(f, BOX, DE, generations=9, constraints=rule, checkpoint=path)

    run(4.5)
    assert_refused(lambda: run(limit), path)


def test_a_front_is_refused_if_only_one_end_has_changed(path):
    def run(cap):
        f = lambda x: (x @ x, (x - 1) @ (x - 1) + 5.0 * (x[0] > cap))
        return ep.pareto(ep.on_host(f), BOX, ep.NSGA2(10), generations=30, checkpoint=path)

    front = run(9.0)
    assert_refused(lambda: run(float(np.sort(front.x[:, 0])[-len(front.x) // 3])), path)


def test_a_noisy_objective_is_refused_beyond_its_noise_and_else_measured_afresh(path):
    def run(floor):
        f = lambda x, key: bowl(1.0, floor)(x) + np.random.default_rng(np.asarray(key)).normal()
        return ep.minimize(ep.on_host(ep.stochastic(f)), BOX, DE, max_evals=400, checkpoint=path)

    first = run(0.0)
    assert_refused(lambda: run(50.0), path)
    assert run(0.5).fun == pytest.approx(first.fun + 0.5)


@pytest.mark.parametrize("breaks_at", [4, 25], ids=["in the first step", "later"])
def test_a_mended_function_costs_one_trial_and_a_changed_one_is_refused(breaks_at, path):
    calls = []
    run = lambda f: ep.minimize(ep.on_host(f), BOX, DE, generations=4, checkpoint=path)

    def faulty(x):
        calls.append(x)
        return 1 / 0 if len(calls) == breaks_at else x @ x

    with pytest.raises(ZeroDivisionError):
        run(faulty)
    assert_refused(lambda: run(lambda x: x @ x + 1), path)
    assert run(lambda x: calls.append(x) or x @ x).nfev == 40 == len(calls) - 2


UNCHANGED = """
    import logging, threading, time
    import numpy as np

    calls, lock, log, rng = [], threading.Lock(), logging.getLogger(), np.random.default_rng()

    class Model:
        center = np.ones(3)

        def __call__(self, x):
            with lock:
                calls.append(rng.random())
            log.debug("called")
            return sum((x - self.center) ** 2) if "b" in {"a", "b"} else 0

    steps, path = int(sys.argv[1]), sys.argv[2]
    fun = ep.on_host(Model())
    ep.minimize(fun, ep.Box(-5, 5, 3), ep.DE(10), generations=steps, checkpoint=path)
    print(len(calls))
"""


@pytest.mark.slow
def test_an_unchanged_function_resumes_in_a_new_process_at_no_cost(path):
    assert [output_of(start_python(UNCHANGED, steps, path)) for steps in (3, 5)] == ["30\n", "20\n"]


class Scaled:
    def __init__(self, factor):
        self.factor, self.lock = factor, threading.Lock()

    def value(self, x):
        return self.factor * x


@pytest.mark.parametrize(
    "make",
    [
        lambda n: lambda x: x + n,
        lambda n: lambda x, shift=n: x + shift,
        lambda n: functools.partial(np.add, n),
        lambda n: jax.jit(lambda x: x + n),
        lambda n: Scaled(n).value,
        lambda n: (lambda own: lambda x: own["a"][1] * x)({"a": np.array([0, n])}),
        lambda n: eval(f"lambda x: x + {n}"),
        lambda n: ep.problems.ellipsoid(3).rotated(n),
        lambda n: optax.adam(n).update,
    ],
)
def test_a_fingerprint_tells_functions_apart_but_not_their_copies(make):
    one, copy, other = (fingerprint({"f": make(n)}) for n in (1, 1, 2))
    assert one == copy != other


@pytest.mark.parametrize("form", [list, np.array, iter])
def test_other_data_is_refused(form, path):
    f = lambda x, batch: ((x - batch) ** 2).sum()
    data = lambda level: form([np.full(3, level, "f")] * 60)
    run = lambda level: ep.minimize(f, BOX, DE, generations=9, data=data(level), checkpoint=path)
    first = run(0.0)
    assert_refused(lambda: run(4.0), path, "other")
    assert run(0.0).fun == first.fun


def test_another_optimizer_is_refused(path):
    algorithm = lambda rate: ep.OpenES(8, optimizer=optax.adam(rate))
    run = lambda rate: ep.minimize(jnp.sum, BOX, algorithm(rate), generations=2, checkpoint=path)
    run(1e-5)
    assert_refused(lambda: run(3e-2), path, "a function differs, in .*learning_rate|step_size")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (DE, ep.DE(10, F=0.3)),
        (ep.DE(10, F=0.3), DE),
        (ep.PSO(10, inertia=0.6), ep.PSO(10, inertia=optax.linear_schedule(0.9, 0.4, 5))),
        (ep.PSO(10, inertia=optax.linear_schedule(0.9, 0.4, 5)), ep.PSO(10, inertia=0.6)),
    ],
)
def test_a_number_is_told_from_a_range_and_from_a_schedule(first, second, path):
    run = lambda algorithm: ep.minimize(bowl(1.0), BOX, algorithm, generations=2, checkpoint=path)
    run(first)
    assert_refused(lambda: run(second), path, r"algorithm\.(F|inertia)")


def test_a_study_refuses_another_problem_or_optimizer_under_the_same_name(path):
    def run(problem, rate):
        own = {"ES": ep.OpenES(8, optimizer=optax.adam(rate))}
        return ep.compare(
            {"p": problem}, own, seeds=2, max_evals=40, checkpoint=path, progress=False
        )

    first = run(ep.problems.ellipsoid(3), 1e-5)
    assert_refused(lambda: run(ep.problems.ellipsoid(3).rotated(1), 1e-5), path, "'ES' on 'p'")
    assert_refused(lambda: run(ep.problems.ellipsoid(3), 3e-2), path, "a function differs")
    np.testing.assert_array_equal(run(ep.problems.ellipsoid(3), 1e-5).fun, first.fun)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_makes_only_the_rest_and_refuses_another_function(kind, path, monkeypatch):
    grid, space = {"CR": [0.1, 0.9], "pop_size": [4, 6]}, {"w": BOX}

    def run(center=1.0, **options):
        f = KINDS[kind](lambda p: ((p["w"] - center) ** 2).sum())
        return ep.sweep(
            f, space, DE, grid, seeds=2, generations=3, chunk_size=2, record=True, **options
        )

    whole, advance, chunks = run(), ep.study.sweep._Sweeping.advance, []

    def counted(work):
        chunks.append(work.progress()[0])
        if len(chunks) == 3:
            raise KeyboardInterrupt
        advance(work)

    monkeypatch.setattr(ep.study.sweep._Sweeping, "advance", counted)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    assert_refused(lambda: run(2.0, checkpoint=path), path, "a function differs, in .*center")
    resumed = run(checkpoint=path, progress=True)
    assert chunks[3] == chunks[2] > 0
    assert_identical(
        (resumed.x, resumed.fun, resumed.histories), (whole.x, whole.fun, whole.histories)
    )
