import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors.numpy

import evojax_pop as ep
from evojax_pop.run.checkpoint import files
from tests.fixtures import make
from tests.helpers import ALGORITHMS, assert_identical, output_of, sphere, start_python

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithms_state_round_trips(name, path, tmp_path):
    algorithm, stored = ALGORITHMS[name], make.FOLDER / "v1" / f"{name}.safetensors"
    like = jax.eval_shape(lambda: algorithm.init(0, make.SPACE))
    state = ep.load(stored, like=like)
    assert state.generation == make.GENERATIONS
    assert state.best_fun == pytest.approx(np.sum(np.square(state.best_x)), rel=1e-5)
    ep.save(path, state)
    assert_identical(ep.load(path, like=like), state)
    with ocp.StandardCheckpointer() as orbax:
        orbax.save(tmp_path / "orbax", state)
        orbax.wait_until_finished()
        assert_identical(
            orbax.restore(tmp_path / "orbax", jax.tree.map(jnp.zeros_like, state)), state
        )


def test_bfloat16_and_mixed_spaces_round_trip(path):
    space = {"w": ep.Unbounded([jnp.ones(2, jnp.bfloat16), jnp.tanh]), "c": ep.Choice(["a", "b"])}
    ep.save(path, state := DE.init(0, space, constraints=ep.Constraints(equality=True)))
    assert_identical(ep.load(path, like=state), state)


RUN = """
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit it ignored
    problem, rule = ep.problems.rastrigin(4), ep.stop.NoImprovement(10**9)
    algorithm, limit = ep.CMAES(64, tolerance=0.0), int(sys.argv[2])
    if limit > 100:
        algorithm = ep.PSO(64, inertia=0.9)
    options = {"generations": limit, "stop": rule, "checkpoint": sys.argv[1]}
    result = ep.minimize(problem, problem.space, algorithm, **options)
    print(ep.Status(result.status).name, result.nit)
"""


def assert_same_files(a, b):
    assert_identical(files.read(a).arrays, files.read(b).arrays)


def test_three_processes_equal_one(path, tmp_path):
    whole = start_python(RUN, tmp_path / "whole", 30)
    for limit in (10, 20, 30):
        output_of(start_python(RUN, path, limit))
    output_of(whole)
    assert_same_files(path, tmp_path / "whole")


def generation_in(path):
    return int(files.read(path).arrays["state/batches"]) if path.exists() else 0


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT])
def test_a_run_that_is_killed_or_interrupted_resumes_to_the_same_bits(path, tmp_path, blow):
    process, deadline = start_python(RUN, path, 10**8), time.monotonic() + 200
    try:
        while generation_in(path) < 2 and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        process.send_signal(blow)
        printed = process.communicate(timeout=60)[0]
    finally:
        process.kill()
    assert generation_in(path) >= 2
    if blow == signal.SIGINT:
        assert printed.split() == ["INTERRUPTED", str(generation_in(path))]
    limit = generation_in(path) + 200
    for run in [start_python(RUN, file, limit) for file in (path, tmp_path / "whole")]:
        output_of(run)
    assert_same_files(path, tmp_path / "whole")


def test_a_failing_objective_loses_no_finished_generation(path):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 35:
            raise OSError
        return np.sum(x**2)

    with pytest.raises(OSError):
        ep.minimize(ep.on_host(f), SPACE, DE, generations=6, checkpoint=path)
    result = ep.minimize(ep.on_host(f), SPACE, DE, generations=6, checkpoint=path)
    assert len(calls) == 65
    assert_identical(result, ep.minimize(ep.on_host(f), SPACE, DE, generations=6))


def test_a_failed_write_keeps_the_old_file(path, monkeypatch):
    ep.save(path, state := DE.init(0, SPACE))

    def full_disk(descriptor):
        raise OSError("full")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="full"):
        ep.save(path, DE.init(1, SPACE))
    assert_identical(ep.load(path, like=state), state)
    assert list(path.parent.iterdir()) == [path]


def test_a_finished_run_goes_on_only_under_a_new_target(path):
    run = lambda target: ep.minimize(sphere, SPACE, DE, target=target, checkpoint=path)
    assert_identical(run(0.1), first := run(0.1))
    assert run(0.001).nit > first.nit


DAMAGE = {
    "truncated": lambda data: data[:-9],
    "truncated or no evojax_pop": lambda data: b"my notes",
    "checksum": lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:],
    "no evojax_pop checkpoint": lambda data: safetensors.numpy.save({"w": np.ones(2)}),
    "version 9": lambda data: data.replace(b'"version":"1"', b'"version":"9"'),
    "its algorithm is GA, not DE": lambda data: data.replace(b'\\"DE\\"', b'\\"GA\\"'),
}


@pytest.mark.parametrize("reason", DAMAGE)
def test_a_bad_file_is_refused_by_name_and_never_overwritten(path, reason):
    state = ep.minimize(sphere, SPACE, DE, generations=2, checkpoint=path).state
    path.write_bytes(data := DAMAGE[reason](path.read_bytes()))
    resume = lambda path, _: ep.minimize(sphere, SPACE, DE, generations=4, checkpoint=path)
    for use in (ep.load, ep.save, resume):
        with pytest.raises(ep.CheckpointError, match=f"run.safetensors.*{reason}"):
            use(path, state)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"key": 1}, "key"),
        ({"space": ep.Box(-2, 4, shape=3)}, "space.upper is 3.0, not 4.0"),
        ({"algorithm": ep.DE(10, CR=0.5)}, "CR"),
        ({"algorithm": ep.DE(10, strategy="best/1")}, "strategy"),
        ({"algorithm": ep.DE(12)}, r"float32\[10, 3\], not float32\[12, 3\]"),
        ({"args": (np.zeros(9),)}, "args"),
    ],
)
def test_another_runs_checkpoint_is_refused(path, change, reason):
    call = {
        "fun": lambda x, data: sphere(x),
        "space": SPACE,
        "algorithm": DE,
        "args": (np.ones(9),),
    }
    ep.minimize(**call, generations=2, checkpoint=path)
    with pytest.raises(ep.CheckpointError, match=reason):
        ep.minimize(**call | change, generations=4, checkpoint=path)
