import signal
import time
import warnings
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
import safetensors.numpy

import evojax_pop as ep
from evojax_pop.storage import files
from tests.fixtures import make
from tests.helpers import ALGORITHMS, assert_identical, output_of, sphere, start_python

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.mark.parametrize("name", ALGORITHMS)
def test_every_algorithms_state_round_trips(name, path, tmp_path):
    like = jax.eval_shape(lambda: ALGORITHMS[name].init(0, SPACE))
    rng = np.random.default_rng(0)
    filled = lambda leaf: jnp.asarray(rng.integers(9, size=leaf.shape).astype(leaf.dtype))
    state = jax.tree.map(filled, like)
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


def generation_in(path):
    return int(files.read(path).arrays["state/batches"]) if path.exists() else 0


@pytest.mark.slow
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


def test_a_failing_objective_loses_no_finished_evaluation(path):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == 35:
            raise OSError
        return np.sum(x**2)

    with pytest.raises(OSError):
        ep.minimize(ep.on_host(f), SPACE, DE, generations=6, checkpoint=path)
    result = ep.minimize(ep.on_host(f), SPACE, DE, generations=6, checkpoint=path)
    assert len(calls) == result.nfev + 1 == 61  # only the call that failed is repeated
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
    "version 9": lambda data: data.replace(b'"version":"2"', b'"version":"9"'),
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


def mixed(options=("a", "b"), upper=1.0, log=False, last=None):
    return DE.init(
        0, {"c": ep.Choice(options), "w": ep.Box(0.1, upper, log=log), "z": last or ep.Bits(2)}
    )


@pytest.mark.parametrize(
    "change", [{"options": ("b", "a")}, {"log": True}, {"last": ep.Permutation(2)}], ids=str
)
def test_a_state_whose_genomes_would_change_their_meaning_is_refused(path, change):
    ep.save(path, mixed())
    with pytest.raises(ep.CheckpointError, match="mean other points"):
        ep.load(path, like=mixed(**change))


def test_other_bounds_get_a_warning_and_a_moved_window_does_not(path, tmp_path):
    ep.save(path, mixed())
    with pytest.warns(UserWarning, match=r"w/upper is 1.0, not 2.0"):
        assert ep.load(path, like=mixed(upper=2.0)).space.parts["w"].upper == 1
    space = ep.Box(0.1, None, 2)
    ep.save(tmp_path / "open", state := DE.init(0, space, x0=[50, 50]))
    with warnings.catch_warnings(action="error"):
        assert_identical(ep.load(tmp_path / "open", like=DE.init(0, space)), state)


def test_a_file_of_0_1_0_refuses_reordered_options():
    call = make.runs()["mixed"]
    space = call["space"] | {"act": ep.Choice(["tanh", "relu", "gelu"])}
    like = jax.eval_shape(lambda: call["algorithm"].init(0, space))
    with pytest.raises(ep.CheckpointError, match="'relu', not 'tanh'"):
        ep.load(make.FOLDER / "v1" / "mixed.safetensors", like=like)


def test_a_model_with_dropout_and_rare_dtypes_round_trip(path, nnx):
    model = nnx.Sequential(nnx.Linear(2, 2, rngs=nnx.Rngs(0)), nnx.Dropout(0.5, rngs=nnx.Rngs(1)))
    rare = [jnp.ones(3, kind) for kind in (jnp.float8_e4m3fn, jnp.float8_e4m3b11fnuz, jnp.int4)]
    space = ep.Unbounded([nnx.state(model), rare])
    f = lambda p: sum(leaf.sum() for leaf in jax.tree.leaves(nnx.filter_state(p[0], nnx.Param)))
    run = lambda steps: ep.minimize(f, space, DE, generations=steps, checkpoint=path, record=True)
    run(2)
    state = run(4).state
    assert_identical(ep.load(path, like=DE.init(0, space)), state)


def test_float8_from_0_1_0_opens(path):
    eights = {"w": np.ones(3, jnp.float8_e4m3fn)}
    notes = {"format": "evojax_pop", "version": "1", "notes": "{}"}
    checksum = f"{zlib.crc32(eights['w'].tobytes()):08x}"
    safetensors.numpy.save_file(eights, path, notes | {"checksum": checksum})
    assert_identical(files.read(path).arrays, eights)


def test_a_host_function_that_writes_to_its_argument_resumes(path):
    f = ep.on_host(lambda x, log, shift: log.append(x) or np.sum((x - shift) ** 2))
    run = lambda steps, *args: ep.minimize(
        f, SPACE, DE, args=args, generations=steps, checkpoint=path
    )
    run(2, log := [], 1.0)
    assert run(3, log, 1.0).nfev == len(log) == 30
    assert run(4, [], 1.0).nfev == 40
    with pytest.raises(ep.CheckpointError, match=r"args\[1\]"):
        run(5, [], 2.0)


@pytest.mark.parametrize("address", ["gs://bucket/run", "s3://b/run", Path("gs://bucket/run")])
def test_an_address_is_refused_and_nothing_is_written(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    resume = lambda path, _: ep.minimize(sphere, SPACE, DE, generations=2, checkpoint=path)
    for use in (ep.save, ep.load, resume):
        with pytest.raises(ValueError, match=r"is an address.*local path"):
            use(address, DE.init(0, SPACE))
    assert not list(tmp_path.iterdir())


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ep.save("~/state", DE.init(0, SPACE))
    assert (tmp_path / "state").exists()
