"""A result in plain Python: its best point, and a row for each evaluation."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import evojax_pop as ep
from tests.helpers import sphere

SPACE = {
    "kernel": ep.Choice(["rbf", None, (8, 8)]),
    "net": {"depth": ep.Integer(1, 9), "rates": ep.Box(0, 1, 2)},
    "fun": ep.Choice([0.1, 0.5]),
    "jobs": 1,
}
DE = ep.DE(6)


def trial(p, log):
    log.append(p)
    if p["net"]["depth"] > 6:
        raise ValueError(f"depth {p['net']['depth']} is too deep")
    return np.nan if p["kernel"] is None else p["net"]["rates"].sum()


def test_trials_show_every_call_with_its_options_and_errors_also_after_resuming(tmp_path):
    f, log = ep.on_host(trial, catch=(KeyError, ValueError)), []
    for steps in (2, 5):
        result = ep.minimize(
            f, SPACE, DE, args=(log,), generations=steps, checkpoint=tmp_path / "run"
        )
    rows = result.trials()
    assert list(pd.DataFrame(rows)) == [
        "x.fun",
        "jobs",
        "kernel",
        "net.depth",
        "net.rates",
        "fun",
        "error",
    ]
    for row, p in zip(rows, log, strict=True):
        assert (row["kernel"], row["x.fun"], row["net.rates"]) == (
            p["kernel"],
            p["fun"],
            p["net"]["rates"].tolist(),
        )
        if row["net.depth"] > 6:
            assert row["error"] == f"ValueError: depth {row['net.depth']} is too deep"
        assert np.isnan(row["fun"]) == (row["error"] is not None)
    assert result.errors and "is too deep" in result.message
    assert np.nanmin([row["fun"] for row in rows]) == result.fun
    plain = json.loads(json.dumps(result.as_python()))
    assert plain["net"] == {
        "depth": int(result.x["net"]["depth"]),
        "rates": result.x["net"]["rates"].tolist(),
    }


def test_only_the_named_exceptions_are_caught():
    with pytest.raises(ValueError, match="too deep"):
        ep.minimize(ep.on_host(trial, catch=KeyError), SPACE, DE, args=([],), generations=5)
    failing = ep.on_host(ep.batched(lambda xs: 1 / 0), 2, catch=ArithmeticError)
    result = ep.minimize(failing, [(0, 1)], DE, generations=2)
    assert not result.success and len(result.errors) == 12


@pytest.mark.parametrize("fun", [sphere, ep.on_host(lambda x: x @ x)], ids=["jax", "host"])
def test_every_batch_of_a_step_is_listed_in_the_users_sign(fun):
    limit = ep.Constraints(lambda x: x[0] - 0.5)
    result = ep.maximize(
        fun, [(0, 1)] * 2, ep.Memetic(DE, steps=2), constraints=limit, generations=3
    )
    table = pd.DataFrame(result.trials())
    xs = np.array(table.x.tolist())
    assert len(table) == result.nfev == 54
    np.testing.assert_allclose(table.fun, np.sum(xs**2, axis=1), rtol=1e-5)
    np.testing.assert_allclose(table.violation, np.maximum(xs[:, 0] - 0.5, 0), atol=1e-6)


def test_a_long_run_keeps_its_trials_on_request_and_a_lane_ends_with_its_run():
    with pytest.raises(ValueError, match='record="trials"'):
        ep.minimize(sphere, [(0, 1)], DE, generations=500).trials()
    run = lambda key: ep.minimize(
        sphere, [(0, 1)], DE, key=key, generations=500, target=1e-3, record="trials"
    )
    both = jax.vmap(run)(jnp.arange(2))
    with pytest.raises(ValueError, match="one run"):
        both.as_python()
    assert len(jax.tree.map(lambda leaf: leaf[1], both).trials()) == both.nfev[1] < 3000
