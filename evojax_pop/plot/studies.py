"""The share of the targets that each algorithm of a study reaches."""

from typing import Any

import numpy as np

from evojax_pop.plot.axes import axes_or_new
from evojax_pop.study.comparison.result import Study
from evojax_pop.study.comparison.tally import TARGETS
from evojax_pop.support import checks


def ecdf(study: Study, *, ax: Any = None) -> Any:
    """Plot the share of the targets that runs have reached, by evaluations for each variable.

    It is COCO's distribution of runtimes, without simulated restarts. The 51 targets lie from 100
    to 1e-8 above the optimum. Those that are finer than a problem's `precision` are left out, and
    so are problems whose optimum is not known.

    Args:
        study: The result of `ep.compare`.
        ax: The axes to draw on; by default a new figure. They are returned.
    """
    checks.instance("ecdf", "study", study, Study, "the result of ep.compare")
    counts = study.precision[:, None] * (1 - 1e-9) <= TARGETS
    if not counts.any():
        raise ValueError("ecdf needs targets, so give the problems of the study their minimum.")
    ax, sizes = axes_or_new(ax), study._sizes
    first, last = 1 / sizes.max(), (study._budgets / sizes)[counts.any(axis=1)].max()
    for name in study.ranking:
        hits = study._hits[:, study.algorithms.index(name)] / sizes[:, None, None]
        hits = hits.transpose(0, 2, 1)[counts].ravel()
        steps = np.unique(np.r_[first, hits[hits < np.inf], last])
        ax.step(
            steps, np.sort(hits).searchsorted(steps, "right") / len(hits), where="post", label=name
        )
    ax.set(xscale="log", ylim=(0, 1.01), xlabel="evaluations / dimension")
    ax.set_ylabel("share of the targets reached")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
