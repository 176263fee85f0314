import collections
import itertools
import weakref

import grain
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import assert_identical

BOX = ep.Box(-5, 5, shape=3)
WEIGHTS = np.array([1, -2, 3], np.float32)
_random = np.random.default_rng(0)
INPUTS = _random.normal(size=(40, 16, 3)).astype(np.float32)
# The batches differ greatly in how hard they are, and one is solved by any point.
INPUTS *= (
    np.exp(_random.normal(size=(40, 1, 1))).astype(np.float32) * (np.arange(40) != 2)[:, None, None]
)
DATA = {"x": INPUTS, "y": INPUTS @ WEIGHTS}
BATCHES = [{name: rows[index] for name, rows in DATA.items()} for index in range(40)]
slow = pytest.mark.slow


def loss(w, batch):
    return ((batch["x"] @ w - batch["y"]) ** 2).mean()


def label(w, batch):
    """Every point's value is the number of its batch."""
    return batch.mean() + 0 * w.sum()


def numbered(count):
    return [np.full(4, index, np.float32) for index in range(count)]


def seen(data, f=label, steps=7, **options):
    result = ep.minimize(
        f, BOX, ep.PGPE(4), data=data, generations=steps, record="values", **options
    )
    assert (np.ptp(result.history.values, axis=1) == 0).all()
    return result, np.asarray(result.history.values)[:, 0].tolist()


class Counted:
    def __init__(self, count):
        self.count, self.reads = count, []

    def __iter__(self):
        for index in range(self.count):
            batch = np.full(4 if index < self.count - 1 else 2, index, np.float32)
            self.reads.append(weakref.ref(batch))
            yield batch


@pytest.mark.parametrize("f", [label, ep.on_host(label)], ids=["jax", "host"])
@pytest.mark.parametrize(
    "data", [np.stack(numbered(3)), numbered(3), Counted(3)], ids=["arrays", "list", "loader"]
)
def test_each_step_gets_the_next_batch_and_a_pass_starts_again(f, data):
    assert seen(data, f)[1] == [0, 1, 2, 0, 1, 2, 0]


@pytest.mark.parametrize("f", [label, ep.on_host(label)], ids=["jax", "host"])
def test_a_generator_that_runs_out_ends_the_run(f):
    result, values = seen(iter(numbered(5)), f)
    assert values == [0, 1, 2, 3, 4] and result.status == ep.Status.OUT_OF_DATA
    assert result.success and "ran out" in result.message and result.state.nfev == 20
    assert result.fun == 3.5  # the retest takes the last batches again


@slow
@pytest.mark.parametrize("count", [7, 9, 15])
def test_a_generator_that_runs_out_in_the_retest(count):
    result = seen(iter(numbered(count)), retest=40)[0]
    assert result.status == ep.Status.GENERATIONS and result.nfev == 68
    assert 0 < result.fun < count and result.stderr > 0


def refilling():
    """One buffer, aligned so that JAX shares it and makes no copy."""
    memory = np.zeros(4096 + 16, np.float32)
    buffer = memory[-memory.ctypes.data % 64 // 4 :][:4096]
    for index in itertools.count():
        buffer[:] = index
        yield buffer


def test_a_buffer_that_is_filled_again():
    assert seen(refilling(), steps=300)[1] == list(range(300))


class Rewinding:
    def __iter__(self):
        self.left = numbered(3)
        return self

    def __next__(self):
        if not self.left:
            raise StopIteration
        return self.left.pop(0)


class Sliced:
    def __init__(self, length=3):
        self.length, self.rows = length, np.concatenate(numbered(3))

    def __len__(self):
        return self.length

    def __getitem__(self, index):
        return self.rows[4 * index : 4 * index + 4]


@pytest.mark.parametrize("f", [label, ep.on_host(label)], ids=["jax", "host"])
@pytest.mark.parametrize("loader", [Rewinding, Sliced])
def test_a_loader_with_odd_habits_is_read_like_a_list(f, loader):
    assert seen(loader(), f)[1] == [0, 1, 2, 0, 1, 2, 0]


def test_an_empty_batch_is_an_error():
    with pytest.raises(ValueError, match="batch 3 of data is empty"):
        seen(Sliced(length=12))


class Table:
    """Like a Dataset of Hugging Face, which has a shape but is no array."""

    shape = (3, 1)

    def __iter__(self):
        return (collections.UserDict(ids=batch) for batch in numbered(3))


def test_batches_may_be_any_mapping():
    f = lambda w, batch: label(w, batch["ids"])
    for data in Table(), list(Table()), collections.UserDict(ids=np.stack(numbered(3))):
        assert seen(data, f)[1] == [0, 1, 2, 0, 1, 2, 0]


def test_batches_are_read_once_and_let_go():
    loader, alive = Counted(50), []
    count = lambda state: alive.append(sum(ref() is not None for ref in loader.reads))
    seen(loader, steps=30, callback=count, retest=0)
    assert len(loader.reads) <= 31 and max(alive) <= 5


def test_an_early_end_takes_no_step_too_many():
    loader, rule = Counted(50), lambda state: state.generation >= 5
    result, values = seen(loader, steps=30, stop=rule, retest=0)
    assert values == [0, 1, 2, 3, 4] and result.nit == 5 and len(loader.reads) <= 7


@pytest.mark.parametrize(
    "make",
    [lambda: np.stack(numbered(3)), lambda: Counted(3), lambda: itertools.cycle(numbered(3))],
)
def test_a_resumed_run_goes_on_at_the_right_batch(make, tmp_path):
    seen(make(), steps=4, checkpoint=tmp_path / "run")
    (resumed, values), whole = seen(make(), checkpoint=tmp_path / "run"), seen(make())[0]
    assert values == [0, 1, 2, 0, 1, 2, 0]
    assert_identical((resumed.x, resumed.fun), (whole.x, whole.fun))


def test_a_checkpoint_refuses_other_arrays(tmp_path):
    seen(np.stack(numbered(3)), steps=4, checkpoint=tmp_path / "run")
    with pytest.raises(ep.CheckpointError, match="data"):
        seen(np.stack(numbered(3)) + 1, checkpoint=tmp_path / "run")


def test_a_failing_loader_loses_no_step(tmp_path):
    def failing():
        yield from numbered(5)
        raise OSError("no such file")

    with pytest.raises(OSError, match="no such file"):
        seen(failing(), checkpoint=tmp_path / "run")
    assert ep.load(tmp_path / "run", like=ep.PGPE(4).init(0, BOX)).generation == 5


KEEPERS = [ep.PSO(), ep.GA(), ep.LSHADE(), ep.OnePlusOneES(), ep.Islands(ep.DE(10), n_islands=2)]
KEEPERS += [ep.Memetic(ep.DE(10), steps=1), None]


@pytest.mark.parametrize(
    "algorithm",
    [ep.DE(), *(pytest.param(each, marks=slow) for each in KEEPERS)],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_an_easy_batch_freezes_nothing_and_is_not_the_answer(algorithm):
    result = ep.minimize(loss, BOX, algorithm, data=DATA, max_evals=30_000)
    np.testing.assert_allclose(result.x, WEIGHTS, atol=0.1)
    assert result.nfev <= 30_000 and result.success and result.stderr is not None


@slow
def test_bits_learn_from_batches_and_resume_with_more_evaluations(tmp_path):
    f = lambda bits, batch: loss(bits * WEIGHTS, batch)
    run = lambda budget: ep.minimize(
        f, ep.Bits(3), data=BATCHES, max_evals=budget, checkpoint=tmp_path / "run"
    )
    assert run(1000).x.all() and run(3000).nfev > 2900


@slow
def test_a_grain_dataset_with_a_shorter_last_batch():
    rows = [{"x": x, "y": x @ WEIGHTS} for x in INPUTS[3:].reshape(-1, 3)[:100]]
    batches = grain.MapDataset.source(rows).shuffle(seed=0).batch(16)
    threads = grain.ReadOptions(num_threads=0, prefetch_buffer_size=0)
    for data in (batches, batches.to_iter_dataset(threads)):
        result = ep.minimize(loss, BOX, ep.CMAES(), data=data, generations=150, retest=30)
        np.testing.assert_allclose(result.x, WEIGHTS, atol=0.01)


@slow
@pytest.mark.parametrize("where", ["loader", "vmap", "mesh", "host", "host constraint"])
def test_it_combines_with_keys_args_aux_and_constraints(where):
    def f(w, key, batch, offset):
        noise = np.random.default_rng(key).normal() if where == "host" else jax.random.normal(key)
        return loss(w, batch) + offset + 1e-3 * noise, {"w": w}

    f = ep.on_host(ep.stochastic(f)) if where == "host" else ep.stochastic(f)
    limit = lambda w: w[2] - 2
    options = {
        "args": (5.0,),
        "has_aux": True,
        "max_evals": 3000,
        "constraints": ep.Constraints(ep.on_host(limit) if where == "host constraint" else limit),
        "mesh": jax.make_mesh((4,), ("devices",)) if where == "mesh" else None,
    }
    run = lambda data: ep.minimize(f, BOX, data=data, **options)
    if where == "vmap":
        both = jax.tree.map(lambda rows: np.stack([rows, rows[::-1]]), DATA)
        result = jax.tree.map(lambda leaf: leaf[1], jax.jit(jax.vmap(run))(both))
    else:
        result = run(BATCHES if where == "loader" else DATA)
    assert result.success and result.x[2] <= 2 and result.nfev <= 3000 and result.fun > 5
    np.testing.assert_allclose(result.x, [1, -2, 2], atol=0.7)
    np.testing.assert_array_equal(result.aux["w"], result.x)


@slow
def test_a_retest_takes_a_batch_for_each_draw():
    def run(key):
        data = jax.random.normal(jax.random.key(key), (400,))
        f = lambda x, batch: x @ x + batch
        return ep.minimize(f, BOX, ep.PGPE(8), key=key, data=data, generations=100, retest=150)

    results = jax.jit(jax.vmap(run))(jnp.arange(400))
    errors = (results.fun - (results.x**2).sum(axis=1)) / results.stderr
    assert abs(errors.mean()) < 0.25 and 0.8 < errors.std() < 1.25


@slow
@pytest.mark.parametrize("data", [DATA, BATCHES], ids=["arrays", "list"])
def test_a_sweep_reads_the_data_in_each_run(data):
    runs = ep.sweep(
        loss, BOX, ep.PGPE(8), {"learning_rate": [1e-3, 3.0]}, seeds=2, data=data, max_evals=2000
    )
    assert runs.best == {"learning_rate": 3.0}


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        ([], "no batches"),
        (iter(()), "no batches"),
        ((np.ones((3, 2)), np.ones(4)), "first axis"),
        (np.ones((0, 2)), "first axis"),
        (numbered, "Call it"),
        ("train.csv", "iterable of batches"),
        ([{"text": "a"}], "Encode"),
    ],
)
def test_mistakes(data, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        seen(data)


def test_python_cannot_read_inside_jit():
    run = lambda data: ep.minimize(label, BOX, ep.PGPE(4), data=data, generations=3, retest=0).fun
    with pytest.raises(TypeError, match="Stack the batches"):
        jax.jit(lambda: run(Counted(3)))()
    assert jax.jit(run)(numbered(3)) == 2
