import pickle

import jax
import jax.numpy as jnp
import loky
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import evojax_pop as ep
from evojax_pop.study import runs

BOX, SPHERE = ep.Box(-5, 5, shape=3), ep.problems.sphere(3)
PAIR = {"DE": ep.DE(12), "CMA": ep.CMAES(8)}
quietly = lambda *given, **options: ep.compare(*given, progress=False, **options)
peak = lambda x: 3 - x @ x


@pytest.fixture(scope="module")
def study():
    problems = {
        "sphere": SPHERE,
        "ellipsoid": ep.problems.ellipsoid(3).rotated(),
        "unknown": (lambda x: jnp.abs(x).sum() + 1, BOX),
    }
    return quietly(problems, PAIR | {"twin": ep.DE(12)}, max_evals=1000, precision=1e-3)


def test_runs_are_those_of_minimize_and_count_single_evaluations(study):
    for a, algorithm in enumerate(PAIR.values()):
        result = ep.minimize(SPHERE, BOX, algorithm, key=3, max_evals=1000, target=1e-3)
        values = np.array([row["fun"] for row in result.trials()])
        assert study.nfev[0, a, 3] == result.nfev
        assert study.fun[0, a, 3] == pytest.approx(float(result.fun), rel=1e-2)
        assert study.runtime[0, a, 3] == np.argmax(values <= 1e-3) + 1
    assert study.nfev.max() <= 1000


def test_the_table_has_quartiles_and_expected_runtimes(study):
    rows = study.table()
    assert len(rows) == 9
    for row, fun, runtime, nfev in zip(
        rows, *(own.reshape(9, 15) for own in (study.fun, study.runtime, study.nfev)), strict=True
    ):
        quartiles = [row[name] for name in ("q25", "median", "q75")]
        np.testing.assert_allclose(quartiles, np.quantile(fun, (0.25, 0.5, 0.75)))
        if row["problem"] == "unknown":
            assert np.isnan([row["success"], row["ert"]]).all()
            continue
        has_hit = fun <= 1e-3
        assert row["success"] == has_hit.mean()
        spent = runtime[has_hit].sum() + nfev[~has_hit].sum()
        assert row["ert"] == (spent / has_hit.sum() if has_hit.any() else np.inf)


def test_differences_agree_with_scipy_and_a_twin_shows_none(study):
    for row in study.differences():
        pair = [study.algorithms.index(row[name]) for name in ("better", "worse")]
        if pair in ([0, 2], [2, 0]):
            assert (row["p"], row["significant"]) == (1, False)
        elif row["problem"] != "ellipsoid":
            scores = study.runtime[0] if row["problem"] == "sphere" else study.fun[2]
            exact = stats.mannwhitneyu(*scores[pair], method="exact").pvalue
            has_ties = len(np.unique(scores[pair])) < 30
            assert row["p"] == pytest.approx(exact, abs=0.02 * has_ties or 1e-12)
    assert "differences are significant" in repr(study)
    assert repr(pickle.loads(pickle.dumps(study))) == repr(study)


def test_the_ranking_goes_by_runtimes_then_by_values_and_heeds_the_direction():
    algorithms = {"crowd": ep.DE(250), "CMA": ep.CMAES(8)}
    top = {"fun": peak, "space": BOX, "maximize": True}
    for problem in top, top | {"maximum": 3}:
        study = quietly({"peak": problem}, algorithms, max_evals=1000)
        assert study.ranking == ["CMA", "crowd"]
        assert study.table()[1]["median"] == pytest.approx(3, abs=1e-4)
    assert (study.table()[1]["success"], study.precision[0]) == (1, 1e-5)  # of float32 near 3


def test_a_run_does_not_end_just_short_of_a_target_that_float32_rounds():
    least, rounded = -54.94, float(np.float32(-54.94 + 1e-4))
    assert rounded > least + 1e-4
    ledge = lambda x: jnp.where(x @ x < 0.01, least, rounded + jnp.maximum(x @ x - 9, 0))
    study = quietly({"ledge": (ledge, BOX, least)}, [ep.DE(12)], seeds=3, max_evals=240)
    assert (np.isfinite(study.runtime) | (study.nfev == 240)).all()


def test_a_wrong_optimum_and_too_few_seeds_are_pointed_out():
    with pytest.warns(UserWarning, match="better than the optimum that was given, 9"):
        study = quietly({"own": (SPHERE, BOX, 9)}, PAIR, seeds=3, max_evals=240)
    assert "So few seeds" in repr(study)


def test_pictures(study):
    ax = ep.plot.ecdf(study)
    line = next(line for line in ax.lines if line.get_label() == "CMA")
    targets = 10 ** np.linspace(2, -3, 26)
    assert line.get_ydata()[-1] == pytest.approx((study.fun[:2, 1, :, None] <= targets).mean())
    axes = ep.plot.convergence(study)
    assert [own.get_title() for own in axes] == study.problems
    assert axes[2].lines[0].get_ydata()[-1] == np.median(study.fun[2, 0])
    assert len(ep.plot.convergence(study, problem="sphere").lines) == 3
    pyplot.close("all")


@pytest.mark.parametrize("mark", [lambda f: f, ep.on_host], ids=["jax", "host"])
def test_noise_is_judged_on_fresh_draws(mark):
    in_jax = lambda x, key: 1 + jax.random.normal(key)
    plain = lambda x, key: 1 + np.random.default_rng(key).normal()
    f = mark(ep.stochastic(plain if mark is ep.on_host else in_jax))
    study = quietly({"flat": (f, BOX, 0)}, {"DE": ep.DE(12)}, seeds=6, max_evals=600)
    assert abs(study.fun.mean() - 1) < 0.4  # the luckiest draw is near -2
    assert study.table()[0]["success"] == 0
    assert study.nfev.max() <= 600
    assert abs(np.median(ep.plot.convergence(study).lines[0].get_ydata()) - 1) < 0.4


@pytest.mark.parametrize("is_marked", [True, False])
def test_luck_reaches_no_target(is_marked):
    random = np.random.default_rng(0)
    marked = ep.stochastic(lambda x, key: x @ x + 3 * jax.random.normal(key))
    f = marked if is_marked else ep.on_host(lambda x: x @ x + 3 * random.normal())
    problem = {"fun": f, "space": ep.Box(-4, 6, shape=5), "minimum": 0}
    study = quietly({"sphere": problem}, {"CMA": ep.CMAES(30)}, seeds=12, max_evals=2000)
    (row,) = study.table()
    assert row["success"] == 0 and row["ert"] == np.inf and 0 < row["q25"] <= row["error"] < 1.5
    assert ep.plot.ecdf(study).lines[0].get_ydata().max() < 0.3


@pytest.mark.parametrize("mark", [lambda f: f, ep.on_host], ids=["jax", "host"])
def test_an_infeasible_point_reaches_nothing(mark):
    f, rule = mark(lambda x: x @ x), lambda least: ep.Constraints(lambda x: least - x[0])
    problems = {"limited": (f, BOX, rule(1), 1), "impossible": (f, BOX, rule(9), 99)}
    study = quietly(problems, {"DE": ep.DE(12)}, seeds=3, max_evals=1500, precision=0.1)
    limited, impossible = study.table()
    assert 1 <= limited["median"] <= 1.1
    assert (study.nfev[0] - study.runtime[0] < 12).all()
    assert (impossible["median"], impossible["success"], impossible["feasible"]) == (np.inf, 0, 0)


def test_chunks_stretches_and_a_mesh_change_nothing(monkeypatch):
    run = lambda **own: quietly(SPHERE, ep.DE(12), seeds=5, max_evals=240, **own)
    whole = run()
    monkeypatch.setattr(runs, "_MOST_VALUES", 100)
    for other in run(chunk_size=2), run(mesh=jax.make_mesh((2,), ("devices",))):
        np.testing.assert_allclose(other._curves, whole._curves, rtol=1e-4)
        np.testing.assert_array_equal(other._hits, whole._hits)


def test_runs_in_turn_on_threads_are_those_of_minimize(monkeypatch):
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    restart, options = ep.Restart(ep.DE(12)), {"max_evals": 240}
    with jax.enable_x64():  # which holds only in this thread
        problem = (peak, ep.Box(-5, 5, shape=3))
        study = quietly({"peak": problem}, [restart], seeds=[4, 2, 9], maximize=True, **options)
        alone = [float(ep.maximize(*problem, restart, key=s, **options).fun) for s in (4, 2, 9)]
    np.testing.assert_allclose(study.fun[0, 0], alone, rtol=1e-12)


def test_a_checkpoint_spares_the_finished_runs(tmp_path):
    calls, path = [], tmp_path / "study"

    def f(x):
        if len(calls) == 60 and not path.with_name("pressed").exists():
            path.with_name("pressed").touch()
            raise KeyboardInterrupt
        calls.append(x)
        return x @ x

    run = lambda algorithms, **own: quietly(
        {"own": (ep.on_host(f), BOX)}, algorithms, **({"seeds": 3, "max_evals": 24} | own)
    )
    with pytest.raises(KeyboardInterrupt):
        run({"DE": ep.DE(12)}, checkpoint=path)
    resumed = run(PAIR, checkpoint=path)
    assert len(calls) == 6 * 24 + 12
    assert resumed.table() == run(PAIR).table()
    for change in {"max_evals": 48}, {"args": (1,)}:
        with pytest.raises(ep.CheckpointError, match="different study"):
            run(PAIR, checkpoint=path, **change)
    with pytest.raises(ep.CheckpointError, match="algorithm"):
        run({"DE": ep.DE(12, F=0.3)}, checkpoint=path)


@pytest.mark.parametrize(
    ("problem", "algorithm", "message"),
    [
        ((jnp.sum, ep.Bits(8)), ep.CMAES(), "'last' cannot run on 'odd'"),
        (SPHERE, ep.NSGA2(), "several objectives"),
        (SPHERE, ep.DE(500), "max_evals=100 is below"),
        (SPHERE, "DE", "algorithm must be"),
        ((jnp.sin, BOX), None, "one number per point"),
        (jnp.sum, None, r"a pair \(fun, space\)"),
        ({"fun": jnp.sum, "space": BOX, "maximum": 1}, None, "maximize=False"),
    ],
)
def test_what_does_not_suit_is_refused_before_anything_runs(problem, algorithm, message):
    calls = []
    problems = {"first": (ep.on_host(lambda x: calls.append(x) or 0.0), BOX), "odd": problem}
    with pytest.raises((TypeError, ValueError), match=message):
        quietly(problems, {"first": ep.GA(8), "last": algorithm}, max_evals=100)
    assert not calls


def test_the_bar_counts_runs(capsys):
    ep.compare([SPHERE], [ep.DE(12)], seeds=5, max_evals=240)
    assert "5/5 [" in capsys.readouterr().err


def test_the_default_and_data_take_part():
    data = np.random.default_rng(0).normal(2, 1, (50, 16, 3))
    mean = {"fun": lambda x, rows: jnp.mean((x - rows) ** 2), "space": BOX, "data": data}
    study = quietly({"sphere": SPHERE, "mean": mean}, [None, ep.PSO()], seeds=4, max_evals=2000)
    assert study.ranking[0] == "default"
    np.testing.assert_allclose(study.fun[1, 0], 1, atol=0.2)
