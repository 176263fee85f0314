import numpy as np
import optax

import evojax_pop as ep
from tests.helpers import transitions


def test_schedules_are_followed():
    es = ep.OpenES(
        2000, sigma=optax.linear_schedule(1.0, 0.2, 4), learning_rate=lambda t: 0.1 * (t < 1)
    )
    steps = list(transitions(es, ep.Unbounded(np.zeros(3)), 6))
    spreads = [xs.std(axis=0).mean() for _, xs, _, _ in steps]
    np.testing.assert_allclose(spreads, [1, 0.8, 0.6, 0.4, 0.2, 0.2], rtol=0.1)
    np.testing.assert_allclose(es.mean(steps[-1][3]), 0.1, rtol=1e-3)
