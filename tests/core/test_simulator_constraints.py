"""Constraints that read the aux, and those that go first."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep

BOX = ep.Box(-2, 2, shape=3)
KINDS = pytest.mark.parametrize("kind", ["jax", "host", "host in jit", "batched host"])


def watched(kind, f, seen, **options):
    """`f` as an objective of this kind that notes its points, and the wrapper for its run."""

    def in_jax(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return f(x)

    def plain(x):
        seen.append(x.copy())
        return f(x)

    stacked = lambda xs: jax.tree.map(lambda *own: np.array(own), *map(plain, xs))
    own = ep.batched(stacked) if kind == "batched host" else plain
    wrap = jax.jit if kind == "host in jit" else lambda run: run
    return in_jax if kind == "jax" else ep.on_host(own, **options), wrap


simulation = lambda x: (x @ x, {"sum": x.sum(), "gap": x[0] - x[1]})
OF_AUX = ep.Constraints(lambda aux: aux["sum"] + 1, lambda aux: aux["gap"] - 0.5, of="aux")


@KINDS
def test_one_call_gives_the_value_and_the_constraints(kind):
    seen = []
    f, wrap = watched(kind, simulation, seen, aux_like={"sum": 0.0, "gap": 0.0})
    options = {"constraints": OF_AUX, "has_aux": True, "max_evals": 1500}
    result = wrap(lambda: ep.minimize(f, BOX, None if kind == "jax" else ep.CMAES(), **options))()
    jax.effects_barrier()
    assert len(seen) == result.nfev
    assert result.violation == 0
    assert result.fun == pytest.approx(1 / 3 + 1 / 8, abs=1e-3)
    assert np.ravel(result.inequality)[0] == pytest.approx(float(result.aux["sum"]) + 1, abs=1e-6)


def test_the_search_is_the_same_as_with_constraints_of_the_point():
    options = {"generations": 5, "has_aux": True, "record": "trials", "retest": 8}
    may_vary = lambda f: ep.stochastic(lambda x, key: f(x), common=True)  # as an aux may
    of_x = ep.Constraints(may_vary(lambda x: x.sum() + 1), may_vary(lambda x: x[0] - x[1] - 0.5))
    runs = [
        ep.minimize(simulation, BOX, ep.DE(8), constraints=own, **options) for own in (OF_AUX, of_x)
    ]
    violations = ([row["violation"] for row in run.trials()] for run in runs)
    np.testing.assert_allclose(*violations, atol=1e-6)


def test_a_failed_simulation_has_no_aux_to_read():
    def f(x):
        if x[0] > 1:
            raise ValueError("diverged")
        return (np.nan, None) if x[1] > 1 else (x @ x, {"sum": x.sum(), "log": "converged"})

    limits = ep.Constraints(
        lambda aux, limit: np.maximum(aux["sum"] - limit, -9), args=(-1,), of="aux"
    )
    options = {"constraints": limits, "has_aux": True, "generations": 60}
    result = ep.minimize(ep.on_host(f, catch=ValueError), BOX, ep.DE(20), **options)
    assert result.fun == pytest.approx(1 / 3, abs=0.02)
    assert result.aux["log"] == "converged"


@pytest.mark.parametrize(("how", "objectives"), [("jax", 1), ("host", 1), ("jit", 2)])
def test_step_reads_the_aux(how, objectives):
    f = lambda x: (x @ x if objectives == 1 else (x @ x, x[0]), {"sum": x.sum(), "gap": x[0]})
    algorithm = ep.DE(16) if objectives == 1 else ep.NSGA2(16)
    state = algorithm.init(0, BOX, constraints=OF_AUX, objectives=objectives)
    step = lambda state: algorithm.step(state, ep.on_host(f) if how == "host" else f)
    xs = np.asarray(algorithm.ask(state))
    misses = np.maximum(xs.sum(axis=1) + 1, 0) + np.maximum(abs(xs[:, 0] - 0.5) - 1e-4, 0)
    state = (jax.jit(step) if how == "jit" else step)(state)
    assert state.best_violation == pytest.approx(misses.min(), abs=1e-5)
    with pytest.raises(ValueError, match="needs inequality=values"):
        algorithm.tell(state, np.zeros((16, objectives)))


def test_the_derivative_goes_through_the_aux():
    def least(limit):
        limits = ep.Constraints(lambda aux: aux["sum"] + limit, of="aux")
        options = {"constraints": limits, "has_aux": True, "max_evals": 3000}
        return ep.minimize(simulation, BOX, ep.CMAES(), **options).fun

    assert jax.grad(least)(1.0) == pytest.approx(2 / 3, abs=1e-3)


def test_static_choices_have_an_aux_to_read():
    space = {"n": ep.Choice([1, 2], static=True), "x": ep.Box(0, 1)}
    f = lambda p: (p["x"], jnp.full(p["n"], p["x"]).sum())
    limits = ep.Constraints(lambda total: 1 - total, of="aux")
    result = ep.minimize(f, space, ep.DE(16), constraints=limits, has_aux=True, generations=40)
    assert result.fun == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ep.minimize(simulation, BOX, constraints=OF_AUX), "has_aux=True"),
        (lambda: ep.Constraints(abs, of="aux", first=True), "cannot go first"),
        (lambda: ep.Constraints(abs, of="auxiliary"), "of must be"),
        (
            lambda: ep.minimize(
                simulation, BOX, has_aux=True, constraints=ep.Constraints(ep.on_host(abs), of="aux")
            ),
            "cannot be on_host",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


plane = lambda x: x.sum() + 1


@KINDS
@pytest.mark.parametrize("g", [plane, ep.on_host(plane)], ids=["jax", "host"])
def test_the_objective_is_not_called_where_the_constraints_fail(kind, g):
    seen, options = [], {"generations": 6, "record": "trials", "retest": 8}
    f, wrap = watched(kind, lambda x: x @ x, seen)
    limits = ep.Constraints(g, first=True)
    result = wrap(lambda: ep.minimize(f, BOX, ep.DE(8), constraints=limits, **options))()
    jax.effects_barrier()
    assert max(map(plane, seen)) <= 1e-6
    rows = result.trials()
    skipped = [row for row in rows if row["error"]]
    assert len(rows) == result.nfev > len(skipped) > 0
    assert kind == "jax" or len(seen) == len(rows) - len(skipped)
    for row in skipped:
        assert row["error"].startswith("Skipped") and np.isnan(row["fun"])
        assert row["violation"] == pytest.approx(sum(row["x"]) + 1, abs=1e-5)


@pytest.mark.parametrize("kind", ["jax", "host"])
def test_with_no_feasible_point_nothing_is_called(kind):
    seen, limits = [], ep.Constraints(lambda x: x @ x + 1, first=True)
    f = watched(kind, lambda x: x[0], seen)[0]
    result = ep.minimize(f, BOX, ep.DE(8), constraints=limits, generations=60)
    jax.effects_barrier()
    assert not seen
    assert result.status == ep.Status.INFEASIBLE
    assert result.violation == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("f", "limits", "least"),
    [
        (lambda x: x.sum(), {"inequality": lambda x: (x - 1) @ (x - 1) - 0.03}, 2.7),
        (ep.on_host(lambda x: x @ x), {"equality": plane}, 1 / 3),
    ],
    ids=["small ball", "equality"],
)
def test_the_default_finds_an_optimum_on_the_constraint(f, limits, least):
    for key in range(3):
        own = ep.Constraints(**limits, first=True)
        result = ep.minimize(f, BOX, constraints=own, max_evals=600, key=key)
        assert result.violation == 0
        assert result.fun == pytest.approx(least, abs=1e-3)


def test_a_front_and_bits_find_a_small_feasible_region():
    limits = ep.Constraints(lambda x: (x - 1) @ (x - 1) - 0.01, first=True)
    front = ep.pareto(lambda x: (x[0], x[1]), BOX, ep.NSGA2(40), constraints=limits, max_evals=4000)
    np.testing.assert_allclose(front.fun.min(axis=0), 0.9, atol=0.02)
    few = ep.Constraints(lambda bits: bits.sum() - 5, first=True)
    worth = lambda bits: -(bits * jnp.arange(40)).sum()
    assert ep.minimize(worth, ep.Bits(40), constraints=few, max_evals=10_000).fun <= -180
