import socket
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from bench.speed.communication import collectives, compiled_run
from evojax_pop.storage import files
from tests.helpers import output_of, sphere, start_python

SPACE = ep.Box(-2, 3, shape=5)


def mesh_of(*shape):
    return jax.make_mesh(shape, ("a", "b")[: len(shape)], devices=jax.devices()[: np.prod(shape)])


@pytest.mark.parametrize(
    ("algorithm", "shape"),
    [
        (ep.GA(13), (2, 4)),
        (ep.OpenES(30), (8,)),
        (ep.Memetic(ep.DE(6), optax.sgd(0.1), 2), (4,)),
        (ep.Islands(ep.DE(5), 8, interval=2), (4,)),
        (None, (4,)),
    ],
)
def test_a_mesh_gives_the_one_device_run(algorithm, shape):
    f = ep.stochastic(lambda x, key, shift: sphere(x - shift) + 0.1 * jax.random.normal(key))
    options = {"args": (0.5,), "constraints": ep.Constraints(lambda x: x[:2] - 2), "record": True}
    alone = ep.minimize(f, SPACE, algorithm, generations=5, **options)
    shared = ep.minimize(f, SPACE, algorithm, generations=5, mesh=mesh_of(*shape), **options)
    np.testing.assert_allclose(shared.history.population, alone.history.population, atol=1e-4)
    assert shared.nfev == alone.nfev
    assert (len(alone.fun.devices()), len(shared.fun.devices())) == (1, np.prod(shape))


def test_each_device_evaluates_only_its_share():
    shapes = []
    f = ep.batched(lambda xs: shapes.append(xs.shape) or xs.sum(axis=1))
    ep.minimize(f, SPACE, ep.DE(30), generations=2, mesh=mesh_of(8))
    assert shapes == [(4, 5)]


@pytest.mark.parametrize("devices", [4, 8])
@pytest.mark.parametrize(
    "algorithm", [ep.OpenES(256), ep.PGPE(256), ep.SNES(256), ep.SNES(250), ep.OpenES(250)]
)
def test_strategies_never_gather_the_population(algorithm, devices):
    dimension, program = 4000, compiled_run(algorithm, 4000, devices)
    found = collectives(program)
    assert any(kind == "all-reduce" for kind, _, _ in found)
    assert max(size for _, size, _ in found) <= 4 * dimension * (
        3 if algorithm.pop_size == 256 else 16
    )
    assert f"[{algorithm.pop_size},{dimension}]" not in program.as_text()
    alone = compiled_run(algorithm, dimension, None).memory_analysis().temp_size_in_bytes
    assert program.memory_analysis().temp_size_in_bytes < 2.5 * alone / devices


def test_mirrored_pairs_are_drawn_on_their_own_device():
    kinds = {kind for kind, _, _ in collectives(compiled_run(ep.OpenES(1024), 100, 8))}
    assert "all-reduce" in kinds and kinds <= {"all-reduce", "all-gather"}


def test_islands_exchange_only_migrants_and_values():
    found = collectives(compiled_run(ep.Islands(ep.DE(32), 16), 1000, 8))
    assert any(kind == "collective-permute" for kind, _, _ in found)
    assert max(size for _, size, _ in found) < 2 * 4 * 1000


@pytest.mark.parametrize("options", [{}, {"mesh": 4, "chunk_size": 7}])
def test_a_sweep_is_the_solo_runs_with_labels(options):
    options = options | ({"mesh": mesh_of(4)} if "mesh" in options else {})
    grid, ga = (
        {"pop_size": [6, 9], "mutation.sigma": np.array([0.01, 0.1, 0.3])},
        ep.GA(mutation=ep.mutation.Gaussian()),
    )
    runs = ep.sweep(
        sphere,
        SPACE,
        ga,
        grid,
        seeds=[3, 5, 8],
        max_evals=60,
        x0=[3] * 5,
        maximize=False,
        **options,
    )
    assert runs.fun.shape == runs.x.shape[:-1] == (2, 3, 3)
    assert list(runs.axes) == ["pop_size", "mutation.sigma", "seed"]
    solo = ep.minimize(
        sphere, SPACE, ep.GA(9, mutation=ep.mutation.Gaussian(0.1)), key=8, max_evals=60, x0=[3] * 5
    )
    np.testing.assert_allclose(runs.x[1, 1, 2], solo.x, atol=1e-5)
    np.testing.assert_allclose(runs.histories[4].best[2], solo.history.best, rtol=1e-5)
    row = runs.table()[4]
    assert (row["pop_size"], row["mutation.sigma"], row["nfev"]) == (9, 0.1, 54)
    assert row["median"] == np.median(runs.fun[1, 1])
    assert runs.best == runs.settings[np.median(runs.fun, axis=-1).argmin()]
    assert len(repr(runs).splitlines()) == 7


HOST = """
    port, index, path, limit = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, 2, int(index), coordinator_bind_address=address,
                                   cluster_detection_method="deactivate")
    problem, mesh = ep.problems.rastrigin(6), jax.make_mesh((4,), ("devices",))
    islands = ep.Islands(ep.DE(6), 4, interval=3)
    options = {"generations": int(limit), "mesh": mesh, "checkpoint": path}
    result = ep.minimize(problem, problem.space, islands, **options)
    plain = ep.minimize(problem, problem.space, ep.OpenES(16), generations=4, mesh=mesh)
    runs = ep.sweep(problem, problem.space, ep.DE(6), seeds=4, generations=3, mesh=mesh)
    print("found", result.nit, result.fun, *plain.x, *runs.fun)
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def two_hosts(path, limit):
    port = free_port()
    return [start_python(HOST, port, index, path, limit) for index in range(2)]


def numbers(process):
    return np.array(output_of(process).partition("found")[2].splitlines()[0].split(), float)


def test_two_hosts_survive_a_kill_and_match_one_process(tmp_path):
    path = tmp_path / "run"
    saved = lambda: int(files.read(path).arrays["state/batches"]) if path.exists() else 0
    hosts, deadline = two_hosts(path, 10**8), time.monotonic() + 200
    try:
        while saved() < 2 and hosts[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        for host in reversed(hosts):  # a scheduler ends the job once one host has died
            host.kill()
            errors = host.communicate()[1]
    assert saved() >= 2, errors
    limit = saved() + 20
    restarted, alone = two_hosts(path, limit), start_python(HOST, "", 0, tmp_path / "alone", limit)
    try:
        first, second, expected = map(numbers, [*restarted, alone])
    finally:
        for process in [*restarted, alone]:
            process.kill()
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, expected, rtol=1e-4, atol=1e-5)
    ours, theirs = (files.read(file).arrays for file in (path, tmp_path / "alone"))
    np.testing.assert_array_equal(ours["history/best"], theirs["history/best"])


THREE_HOSTS = """
    import time
    import numpy as np
    from evojax_pop.storage import checkpointer, files

    port, index, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 3, index, coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
    run = lambda steps, path, **more: ep.minimize(
        jnp.sum, ep.Box(0, 1, 2), ep.DE(4), generations=steps, checkpoint=f"{folder}/{path}", **more
    )
    run(3 + index, f"own{index}")
    if index > 0:  # the first host has no part in this run, and the disk is slow
        write = files.write
        files.write = lambda *given: time.sleep(0.5) or write(*given)
        mesh = jax.sharding.Mesh(np.array(jax.devices()[1:]), ("devices",))
        print("steps", [int(run(steps, "shared", mesh=mesh).nit) for steps in (10, 30)])
        checkpointer._LOOKS = 1
        try:
            run(9, f"own{index}", mesh=mesh)
        except ep.CheckpointError as error:
            print(error)
"""


def test_hosts_keep_their_own_checkpoints_and_agree_on_a_shared_one(tmp_path):
    port = free_port()
    hosts = [start_python(THREE_HOSTS, port, index, tmp_path) for index in range(3)]
    try:
        printed = [output_of(host) for host in reversed(hosts)]
    finally:
        for host in hosts:
            host.kill()
    assert all("steps [10, 30]" in own and "the same checkpoint" in own for own in printed[:2])
    steps = {path.name: files.read(path).arrays["state/batches"] for path in tmp_path.iterdir()}
    assert steps == {"own0": 3, "own1": 4, "own2": 5, "shared": 30}


def test_low_rank_members_exchange_only_their_values():
    model, mesh = [jnp.ones((40, 50)), jnp.ones(50)], jax.make_mesh((8,), ("devices",))
    f, space = lambda own: jnp.tanh(jnp.ones(40) @ own[0] + own[1]).sum(), ep.Unbounded(model)
    run = lambda key: ep.minimize(f, space, ep.LowRankES(256), key=key, generations=5, mesh=mesh).x
    assert [size for _, size, _ in collectives(jax.jit(run).lower(0).compile())] == [4 * 256]
