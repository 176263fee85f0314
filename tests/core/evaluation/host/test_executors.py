"""Host functions on processes, on other people's executors and on a real Dask cluster."""

import concurrent.futures
import contextlib
import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import dask
import distributed
import jax
import loky
import numpy as np
import pytest
import submitit

import evojax_pop as ep
from evojax_pop.storage import files
from evojax_pop.support.pools import dask_clients

BOX = ep.Box(-1, 1, shape=2)
bowl = lambda x, *args: float(x @ x)


@contextlib.contextmanager
def local_client(workers, **options):
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        # Or a worker that is restarting again 15 s after its first death is closed for good.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.fixture(scope="module")
def client():
    with local_client(2) as own:
        yield own


@pytest.fixture(scope="module")
def pools():
    spawn = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ThreadPoolExecutor(2) as threads,
        concurrent.futures.ProcessPoolExecutor(2, spawn) as processes,
    ):
        yield {"thread pool": threads, "process pool": processes}


@pytest.fixture
def where(request, pools):
    """The arguments of `on_host` for two workers of this kind."""
    if request.param in ("threads", "processes"):
        return {"workers": 2, "processes": request.param == "processes"}
    return {"executor": pools.get(request.param) or request.getfixturevalue("client")}


def on(*kinds):
    return pytest.mark.parametrize("where", kinds, indirect=True)


EVERYWHERE = on("threads", "processes", "thread pool", "process pool", "dask")


def solve(f, generations=2, **options):
    return ep.minimize(f, BOX, ep.DE(8), generations=generations, **options)


def xs_of(result):
    return np.array([row["x"] for row in result.trials()])


def logged(folder):
    """A function that notes a point from any process, and one that reads the notes."""
    path = folder / "calls"
    path.touch()

    def note(x):
        with path.open("a") as file:
            file.write(f"{np.asarray(x).tolist()}\n")

    return note, lambda: path.read_text().splitlines()


@EVERYWHERE
def test_the_result_is_that_of_a_local_run(where):
    f, g = lambda x, key, c: float(x @ x + c * key[0] / 2**32), lambda x: 0.2 - x[0]

    def run(**where):
        limits = ep.Constraints(ep.on_host(g, **where))
        return solve(ep.on_host(ep.stochastic(f), **where), args=(0.1,), constraints=limits)

    assert run(**where).trials() == run().trials()


@on("dask", "process pool")
def test_batches_fronts_sweeps_and_tuning_go_there_too(where):
    def outcomes(**where):
        rows = ep.on_host(ep.batched(lambda xs: xs[:, 0] ** 2), **where)
        pair = ep.on_host(lambda x: (x[0], x @ x, x[1]), **where)
        train = ep.on_host(lambda model, s, key: (model + s, float(abs(model + s - 1))), **where)
        method = ep.PBT(3)
        return (
            ep.sweep(rows, BOX, ep.DE(8), seeds=2, generations=2).fun,
            ep.pareto(pair, BOX, ep.NSGA2(8), generations=2).fun,
            ep.tune(lambda s, key: 0.0, train, ep.Box(0, 1), method, rounds=3, budget=9).curves,
        )

    np.testing.assert_equal(outcomes(**where), outcomes())


@on("thread pool", "process pool", "dask")
def test_the_default_asks_for_a_point_for_each_worker(where):
    assert ep.minimize(ep.on_host(bowl, **where), BOX, max_evals=12).nit == 6
    assert ep.on_host(bowl, workers=3, **where).host.at_once() == 3


def test_an_executor_of_unknown_size_is_pointed_out(pools):
    class Opaque:
        submit = staticmethod(pools["thread pool"].submit)

    with pytest.warns(UserWarning, match="workers=n"):
        assert ep.minimize(ep.on_host(bowl, executor=Opaque()), BOX, max_evals=3).nit == 3


@on("thread pool", "process pool", "dask")
def test_an_exception_cancels_the_rest_and_leaves_the_executor_alone(where, tmp_path):
    note, notes = logged(tmp_path)

    def f(x):
        note(x)
        raise KeyError("no such mesh")

    with pytest.raises(KeyError, match="no such mesh"):
        solve(ep.on_host(f, **where))
    assert where["executor"].submit(abs, -1).result() == 1
    assert len(notes()) <= 3


@EVERYWHERE
@pytest.mark.filterwarnings("ignore:on_host.*cannot be stopped")
def test_only_late_trials_fail(where):
    def f(x):
        time.sleep(30 if x[0] > 0.9 else 0.3)  # so the last ones wait for longer than the timeout
        return bowl(x)

    starts = np.linspace([1, 0], [-1, 0], 8)
    rows = solve(ep.on_host(f, timeout=1, **where), 1, x0=starts).trials()
    assert np.isnan(rows[0]["fun"])
    assert rows[0]["error"].startswith("TimeoutError")
    assert ("killed" if where.get("processes") else "cannot be stopped") in rows[0]["error"]
    assert [row["error"] for row in rows[1:]] == [None] * 7


def test_a_late_process_is_killed(tmp_path):
    def f(x):
        if x[0] == 1:
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(60)
        return bowl(x)

    solve(ep.on_host(f, 2, processes=True, timeout=1), 1, x0=np.ones(2))
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_a_hung_thread_does_not_hold_up_the_exit():
    program = (
        "import time, evojax_pop as ep\n"
        "f = ep.on_host(lambda x: time.sleep(999 * (x > 0)) or 0.0, 2, timeout=0.2)\n"
        "ep.minimize(f, ep.Box(-1, 1), ep.DE(8), generations=1)"
    )
    done = subprocess.run([sys.executable, "-c", program], timeout=200, capture_output=True)
    assert done.returncode == 0
    assert b"cannot be stopped" in done.stderr


def test_a_crash_costs_only_its_own_trial():
    f = lambda x: os._exit(1) if x[0] > 0.3 else bowl(x)
    result = solve(ep.on_host(f, 2, processes=True, catch=Exception))
    has_failed = [row["error"] is not None for row in result.trials()]
    assert has_failed == (xs_of(result)[:, 0] > 0.3).tolist()
    assert 0 < sum(has_failed) < 16
    starts = np.linspace([0.5, 0], [-1, 0], 8)[[0, 2, 3, 4, 5, 6, 7, 7]]
    with pytest.raises(RuntimeError, match=r"died .*EXIT\(1\).* at x = array\(\[0.5, 0. \]"):
        solve(ep.on_host(f, 2, processes=True), x0=starts)


def test_a_dask_worker_may_be_killed_in_mid_run(client, tmp_path):
    def f(x, big):
        if x[0] > 0 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return bowl(x) + big[0]

    result = solve(ep.on_host(f, executor=client), args=(np.zeros(10**5),))
    assert (tmp_path / "killed").exists()
    assert result.trials() == solve(ep.on_host(bowl)).trials()


def test_a_point_that_kills_every_dask_worker_costs_one_trial(client):
    f = lambda x: os._exit(1) if x[0] == 1 else bowl(x)
    result = solve(ep.on_host(f, executor=client, catch=RuntimeError), 1, x0=np.ones(2))
    assert [row["error"] is not None for row in result.trials()] == [True] + [False] * 7


def test_an_adaptive_cluster_grows():
    f = lambda x: time.sleep(1) or (0.0, distributed.get_worker().address)
    with local_client(1, processes=False, protocol="tcp://") as client:
        client.cluster.adapt(minimum=1, maximum=8, interval="100ms", target_duration="500ms")
        workers, f = set(), ep.on_host(f, executor=client)
        note = lambda state: workers.update(state.aux) or len(workers) > 2
        assert solve(f, 5, has_aux=True, callback=note).status == ep.Status.CALLBACK


def test_a_run_without_workers_says_so_and_goes_on_with_new_ones(monkeypatch):
    monkeypatch.setattr(dask_clients, "_PATIENCE", 0)
    with local_client(0, processes=False, protocol="tcp://") as client:
        threading.Timer(6, client.cluster.scale, [1]).start()
        f = ep.on_host(bowl, executor=client)
        with pytest.warns(RuntimeWarning, match="has no workers"):
            assert solve(f).nfev == 16


def test_a_call_that_outlasts_the_worker_ttl_ends_with_its_name():
    f = lambda x: ctypes.PyDLL(None).sleep(60 * bool(x[0] == 1))  # which holds the GIL
    with dask.config.set({"distributed.scheduler.worker-ttl": "2s"}), local_client(1) as client:
        f = ep.on_host(f, executor=client, catch=RuntimeError)
        errors = [row["error"] for row in solve(f, 1, x0=np.ones(2)).trials()]
    assert "worker-ttl" in errors[0] and errors[1:] == [None] * 7


def test_dask_retries_an_exception(client, tmp_path):
    note, notes = logged(tmp_path)

    def f(x):
        note(x)
        return 1 / (notes().count(str(x.tolist())) > 2)

    assert solve(ep.on_host(f, executor=client.get_executor(retries=2)), 1).fun == 1
    assert len(notes()) == 24


def test_submitit(tmp_path):
    f = ep.on_host(lambda x: float(x @ x), executor=submitit.LocalExecutor(tmp_path), workers=4)
    run = lambda f: ep.minimize(f, BOX, ep.DE(4), generations=1).trials()
    assert run(f) == run(ep.on_host(bowl))


def test_an_executor_may_need_a_functions_name(pools):
    class Naming:
        def submit(self, function, *args):
            assert function.__name__
            return pools["thread pool"].submit(function, *args)

    assert solve(ep.on_host(bowl, executor=Naming(), workers=2)).nfev == 16


def test_a_process_that_keeps_much_memory_is_not_replaced():
    def f(x, kept):
        if len(kept) == 1:  # loky takes its measure after the first call
            kept.append(np.ones(5 * 10**7))
        kept.append(None)
        time.sleep(0.3)
        return 0.0, os.getpid()

    seen, f = set(), ep.on_host(f, 1, processes=True)
    solve(f, 1, args=([],), has_aux=True, callback=lambda state: seen.update(state.aux))
    assert len(seen) == 1


@on("processes", "process pool", "dask")
def test_large_args_go_once_to_each_worker(where, tmp_path):
    note, notes = logged(tmp_path)

    def arrived(array):
        note(os.getpid())
        return array

    class Large:
        def __reduce__(self):
            return arrived, (np.ones(10**5),)

    assert solve(ep.on_host(lambda x, big: big.sum(), **where), 4, args=(Large(),)).fun == 10**5
    assert 1 <= len(notes()) == len(set(notes())) <= 2


@on("processes", "dask")
def test_a_later_run_sees_changed_args(where):
    array, f = np.zeros(10**5), ep.on_host(lambda x, big: big[0], **where)
    for value in 1, 2:
        array[0] = value
        assert solve(f, 1, args=(array,)).fun == value


@on("processes", "dask")
def test_workers_get_the_settings_of_jax(where):
    f = ep.on_host(lambda x: jax.numpy.ones(1).dtype.itemsize, **where)
    with jax.enable_x64(True):
        assert solve(f, 1).fun == 8
    assert solve(f, 1).fun == 4


def test_processes_share_the_machine_unless_told_otherwise(monkeypatch):
    names = "OMP_NUM_THREADS", "XLA_PYTHON_CLIENT_PREALLOCATE"
    f = ep.on_host(lambda x: (0.0, list(map(os.environ.get, names))), 2, processes=True)
    for name in names:
        monkeypatch.delenv(name, raising=False)
    assert solve(f, 1, has_aux=True).aux == [str(max(loky.cpu_count() // 2, 1)), "false"]
    monkeypatch.setenv(names[0], "7")
    assert solve(f, 1, has_aux=True).aux == ["7", "false"]


def test_the_shared_pool_of_loky_is_left_alone():
    pool = loky.get_reusable_executor(1)
    job = pool.submit(time.sleep, 300)
    solve(ep.on_host(bowl, 2, processes=True), 1)
    assert not job.done()
    assert loky.get_reusable_executor(1) is pool
    pool.shutdown(kill_workers=True)


def interrupting(folder, count):
    """A function that notes its finished calls, and presses Ctrl-C once, after so many."""
    (note, notes), caller = logged(folder), os.getpid()

    def is_first():
        try:
            (folder / "pressed").touch(exist_ok=False)  # in one step, since both workers may try
        except FileExistsError:
            return False
        return True

    def work(x):
        if len(notes()) >= count and is_first():
            time.sleep(0.5)  # until the other worker has no finished call on its way
            os.kill(caller, signal.SIGINT)
            time.sleep(2)
            raise AssertionError("The run should have ended.")
        note(x)

    return work, notes


needs_signals = pytest.mark.skipif(
    threading.current_thread() is not threading.main_thread(), reason="only it gets signals"
)


@needs_signals
@on("threads", "processes", "dask")
@pytest.mark.parametrize(("count", "objectives"), [(3, 1), (11, 3)])
def test_ctrl_c_loses_no_finished_trial(where, tmp_path, count, objectives):
    work, notes = interrupting(tmp_path, count)
    entry, algorithm = (ep.minimize, ep.DE(8)) if objectives == 1 else (ep.pareto, ep.NSGA2(8))
    plain = lambda x: (x @ x + np.arange(objectives) * x[0], {"x": x})
    run = lambda f, **own: entry(f, BOX, algorithm, generations=3, has_aux=True, **own)
    f = ep.on_host(lambda x: work(x) or plain(x), **where)
    assert run(f, checkpoint=tmp_path / "run").status == ep.Status.INTERRUPTED
    resumed, whole = run(f, checkpoint=tmp_path / "run"), run(ep.on_host(plain))
    assert resumed.trials() == whole.trials()
    np.testing.assert_equal(resumed.aux, whole.aux)
    assert len(notes()) == 24


@needs_signals
def test_a_second_ctrl_c_waits_for_the_checkpoint(tmp_path, monkeypatch):
    seen, write = [], files.write

    def impatient(*arguments):
        signal.raise_signal(signal.SIGINT)
        write(*arguments)

    def f(x):
        seen.append(x)
        if len(seen) == 12:
            monkeypatch.setattr(files, "write", impatient)
            signal.raise_signal(signal.SIGINT)
        return bowl(x)

    with pytest.raises(KeyboardInterrupt):
        solve(ep.on_host(f), checkpoint=tmp_path / "run")
    monkeypatch.undo()
    assert solve(ep.on_host(f), checkpoint=tmp_path / "run").nfev == len(seen) - 1 == 16


@needs_signals
def test_ctrl_c_loses_no_finished_round_of_tuning(tmp_path):
    work, notes = interrupting(tmp_path, 6)
    plain = lambda model, s, key: (model + s, float(abs(model + s - 1)))
    f = ep.on_host(lambda model, s, key: work(s) or plain(model, s, key), 2, processes=True)
    run = lambda f, **own: ep.tune(
        lambda s, key: 0.0, f, ep.Box(0, 1), ep.PBT(4), rounds=3, budget=12, **own
    )
    assert run(f, checkpoint=tmp_path / "run").status == ep.Status.INTERRUPTED
    assert run(f, checkpoint=tmp_path / "run").trials() == run(ep.on_host(plain)).trials()
    assert len(notes()) == 12


def test_in_tuning_a_timeout_is_for_one_round_and_a_crash_for_one_trial():
    def train(model, s, key):
        time.sleep(60 if s == 1 else 0.4)
        return os._exit(1) if s == 0 else (model, float(s))

    f = ep.on_host(train, 3, processes=True, timeout=1, catch=RuntimeError)
    options = {"rounds": 4, "budget": 12, "x0": [1.0, 0.0, 0.5]}
    result = ep.tune(lambda s, key: None, f, ep.Box(0, 1), ep.Halving(parallel=3), **options)
    errors = [str(row["error"]).split(":")[0] for row in result.trials()]
    assert errors[:3] == ["TimeoutError", "WorkerCrash", "None"]
    assert np.isfinite(result.curves).all(axis=1).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": concurrent.futures.ThreadPoolExecutor}, "executor must be"),
        ({"executor": 4, "processes": True}, "not both"),
        ({"timeout": 0}, "positive number of seconds"),
        ({"timeout": "1h"}, "positive number of seconds"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ep.on_host(bowl, **options)


@on("processes", "process pool", "dask")
def test_what_cannot_be_sent_is_no_failed_trial(where):
    with pytest.raises(TypeError, match="picklable fun and args"):
        solve(ep.on_host(bowl, catch=Exception, **where), args=(threading.Lock(),))
