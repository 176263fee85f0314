"""What users see when they print."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import evojax_pop as ep
from tests.helpers import over_seeds, sphere

SPACE, DE = ep.Box(-2, 3, shape=3), ep.DE(10)


def test_a_state_shows_how_far_it_is_and_its_best_point():
    result = ep.minimize(sphere, SPACE, DE, generations=7)
    lines = dict(map(str.strip, line.split(":")) for line in repr(result.state).splitlines())
    assert list(lines) == ["state of", "step", "nfev", "best_fun", "best_x"]
    assert (lines["state of"], lines["step"], lines["nfev"]) == ("DE", "7", "70")
    assert float(lines["best_fun"]) == pytest.approx(float(result.fun), abs=1e-6)
    assert "best_x" not in repr(DE.init(0, SPACE))
    assert repr(jax.eval_shape(lambda: DE.init(0, SPACE))) == "State(<of DE, without values>)"


@pytest.mark.parametrize("options", [{}, {"parallel": 64}, {"objectives": 2}])
def test_the_default_says_what_it_is(options):
    settings, summary = repr(ep.default_algorithm(SPACE, 5000, **options)).splitlines()
    assert "=" in settings and "None" not in settings and len(summary.split()) > 8


def test_a_status_prints_as_its_name_and_is_still_an_array():
    result = ep.minimize(sphere, SPACE, DE, max_evals=70)
    status = result.status
    assert repr(status) == f"{status}" == "Status.MAX_EVALS" and f"{status:d}" == "2"
    assert (status == ep.Status.MAX_EVALS).all() and ep.Status(status) is ep.Status.MAX_EVALS
    assert status.item() == status.block_until_ready() == jnp.maximum(status, 0) == 2
    assert jax.jit(lambda own: own + 1)(status) == 3 and str(status + 1) == "3"
    for same in (result.replace(), pickle.loads(pickle.dumps(result))):
        assert repr(same.status) == repr(status)
        assert not any(type(leaf) is type(status) for leaf in jax.tree.leaves(same))
    lanes = over_seeds(lambda key: ep.minimize(sphere, SPACE, DE, key=key, generations=1), 2)
    assert repr(lanes.status) == "[GENERATIONS GENERATIONS]"
    np.testing.assert_array_equal(lanes.status[1:], [1])
