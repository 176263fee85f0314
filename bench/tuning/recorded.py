"""Tables of real learning curves. Each is trained when first needed, and then kept on disk."""

from pathlib import Path

import jax
import numpy as np

from bench.common.learning_curves import Table, random_settings
from bench.common.training_runs import Run

SETTINGS = 1000
FOLDER = Path(__file__).parents[2] / ".curves_cache"


def _trained(run, settings):
    def curve(row):
        own, key = row
        keys = jax.random.split(key, run.rounds + 1)
        one_round = lambda model, key: run.train(model, own, key)
        return jax.lax.scan(one_round, run.init(own, keys[0]), keys[1:])[1]

    return jax.lax.map(curve, (settings, jax.random.split(jax.random.key(0), SETTINGS)))


def table(name, make):
    """That of an entry of `bench.common.real_trainings`."""
    (run, ranges), path = make(), FOLDER / f"{name}.npy"
    if not path.exists():
        settings = random_settings(ranges, SETTINGS)
        if isinstance(run, Run):
            curves = _trained(run, settings)
        else:
            columns = {k: v.astype(int) if ranges[k].whole else v for k, v in settings.items()}
            curves = [run({k: v[row] for k, v in columns.items()}) for row in range(SETTINGS)]
        FOLDER.mkdir(exist_ok=True)
        np.save(path, np.where(np.isfinite(curves), curves, np.nan))
    curves = np.load(path).astype(float)
    return Table(ranges, np.where(np.isnan(curves).cumsum(axis=1), np.nan, curves))
