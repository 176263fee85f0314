"""The methods for high dimensions, each beside its paper."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import evojax_pop as ep
from tests.algorithms import references
from tests.algorithms.references import close
from tests.helpers import Drawn, transitions

START = np.zeros(60)


@pytest.mark.parametrize(
    ("algorithm", "make_reference"),
    [
        (ep.SepCMAES(12), lambda: references.CMA(START, 0.3, 12, separable=True)),
        (ep.LMMAES(13, directions=5), lambda: references.LMMA(START, 0.3, 13, 5)),
        (ep.SNES(11), lambda: references.SNES(START, 0.3)),
        (
            ep.OpenES(12, 0.1, optimizer=optax.adam(0.02)),
            lambda: references.OpenES(START, 0.1, 0.02),
        ),
        (
            ep.PGPE(12, 0.1, 0.7, sigma_learning_rate=1.0),
            lambda: references.PGPE(START, 0.1, 0.7, 1.0),
        ),
    ],
)
def test_updates_follow_the_papers(x64, algorithm, make_reference):
    reference = make_reference()
    for _, xs, values, state in transitions(algorithm, Drawn(START), 25):
        reference.tell(xs, values)
        close(algorithm.mean(state), reference.mean)
        shape = np.sqrt(np.diag(reference.C)) if hasattr(reference, "C") else np.ones(60)
        close(state.search.memory.deviations, reference.sigma * shape)


@pytest.mark.parametrize("algorithm", [ep.CMAES(), ep.LMMAES(), ep.SNES()])
def test_whitening_undoes_sampling(x64, algorithm):
    *_, (_, _, _, state) = transitions(algorithm, ep.Unbounded(np.zeros(8)), 20)
    memory = state.search.memory
    close(algorithm.whiten(memory, algorithm.ask(state) - memory.mean), memory.noise)


@pytest.mark.parametrize("kind", [ep.SepCMAES, ep.LMMAES, ep.SNES, ep.OpenES, ep.PGPE])
def test_a_million_dimensions(kind):
    n, algorithm = 1_000_000, kind(4)
    result = ep.minimize(jnp.mean, ep.Unbounded(np.zeros(n)), algorithm, generations=2)
    assert -0.01 < jnp.mean(result.mean) < 0
    leaves = jax.tree.leaves(result.state.search)
    assert all(np.isfinite(leaf).all() for leaf in leaves)
    assert sum(leaf.size for leaf in leaves) <= n * (
        13 + (kind is ep.LMMAES) * 2 * (4 + 3 * np.log(n))
    )
