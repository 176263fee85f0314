"""Whether functions that may have changed still give the values that a checkpoint holds."""

from typing import Any

import jax
import numpy as np

from evojax_pop.core.evaluation.host.evaluation_cache import EvaluationCache
from evojax_pop.core.evaluation.host.host_calls import HostCaller
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.state import State, candidates_of
from evojax_pop.run.data import Loader
from evojax_pop.run.loops.journal import Journal
from evojax_pop.run.loops.plan import Plan
from evojax_pop.run.noise.fresh_draws import Drawn, RoundByRound, on_the_device
from evojax_pop.storage.files import Contents
from evojax_pop.support.hosts import to_host

_MOST_COSTLY_POINTS = 8  # of a front
_DRAWS, _LUCK = 8, 10  # of a noisy value, and their deviations by which the best may stand out
_ROUNDING = 1e-4


def require_same_values(
    stored: Contents, plan: Plan, journal: Journal, loader: Loader | None, cache: EvaluationCache
) -> None:
    """Evaluate the best point, or the front, again, and refuse the file if the values differ.

    These evaluations count in no budget. With noise, only a difference far beyond it shows.
    """
    state, open_ended = journal.run.state, plan.for_any_limit().replace(averages_constraints=False)
    is_costly = any(function.is_plain_python for function in plan.functions.values())
    if (known := _known(state, cache, is_costly)) is None:
        return
    genomes, old = known
    if not (is_costly or state.archive) and state.search.batch.are_stored:
        genomes = np.repeat(genomes, len(state.search.candidates), axis=0)  # to round alike
    draw: Any = on_the_device(open_ended, state)
    if loader or plan.calls_host:
        draw = RoundByRound(open_ended, state, loader, {}, HostCaller(state, state.space))
    if loader:
        loader.ahead = max(loader.ahead, _DRAWS)
    columns = lambda drawn: _columns(to_host(drawn.fitness))[:, : len(old), : old.shape[1]]
    new = columns(first := draw(genomes, 1, 0, True))
    slack = _ROUNDING * abs(np.nan_to_num(old, posinf=0)) + _floor(journal)[: old.shape[1]]
    if not _agree(new[0], old, slack) or _has_other_constraints(state, first):
        new = np.concatenate([new, columns(draw(genomes, 1, 1, True))])
        is_noisy = plan.is_noisy or (is_costly and not _agree(new[0], new[1], slack))
        if is_noisy:
            new = np.concatenate([new, columns(draw(genomes, _DRAWS - 2, 2, True))])
            draws = np.ma.masked_invalid(new)
            slack, new = slack + _LUCK * draws.std(axis=0).filled(np.inf), draws.mean(axis=0).data
        if not is_noisy or not _agree(new, old, slack):
            raise _refusal(stored, state, old, new if is_noisy else new[0])
    if plan.is_noisy:  # the draws of a retest may have changed by less
        cache.forget(int(state.batches) + 1)
    elif "aux" in first.outputs and state.archive is None and state.batches:
        outputs = (state.outputs or {}) | {
            "aux": jax.tree.map(lambda a: a[0], first.outputs["aux"])
        }
        journal.replace_run(journal.run.replace(state=state.replace(outputs=outputs)))


def _columns(fitness: Fitness) -> np.ndarray:
    """The objectives, and then any violation."""
    values = (
        np.asarray(fitness.value)[..., None] if fitness.objectives is None else fitness.objectives
    )
    others = [] if fitness.violation is None else [np.asarray(fitness.violation)[..., None]]
    return np.concatenate([values, *others], axis=-1)


def _known(state: State, cache: EvaluationCache, is_costly: bool) -> tuple[Any, np.ndarray] | None:
    """The genomes whose values a result would report, and those values."""
    if not state.batches:
        if (call := cache.first_value()) is None or state.archive is not None:
            return None
        return np.asarray(candidates_of(state))[[call[0]]], np.array([[state.sign * call[1]]])
    if state.archive is None:
        genomes, values = state.best_row[None], _columns(state.best.plain())[None]
    else:
        entries, is_real = to_host(jax.jit(type(state.archive).front)(state.archive))
        genomes, values = entries.genomes[is_real], _columns(entries.fitness)[is_real]
    rows = np.flatnonzero(np.isfinite(values).any(axis=1))
    if is_costly and len(rows) > _MOST_COSTLY_POINTS:
        rows = rows[np.linspace(0, len(rows) - 1, _MOST_COSTLY_POINTS).astype(int)]
    return (genomes[rows], values[rows]) if len(rows) else None


def _floor(journal: Journal) -> np.ndarray:
    """For each column, the rounding of terms that cancel. The first values show their size."""
    state, firsts = journal.run.state, journal.history().best[:1]
    sizes = np.nan_to_num(abs(firsts), posinf=0).sum(axis=0)
    units = [] if state.best.units is None else [10 * np.mean(state.best.units)]
    return 16 * np.finfo(state.best.value.dtype).eps * np.append(sizes, [*units, 0])


def _agree(new: np.ndarray, old: np.ndarray, slack: Any) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(
            ((abs(new - old) <= slack) | (new == old) | np.isnan(new) & np.isnan(old)).all()
        )


def _has_other_constraints(state: State, drawn: Drawn) -> bool:
    """Whether any has another value at the best point, even if that still meets them all."""
    if not state.batches or state.best.units is None or not np.any(state.best.units):
        return False
    kinds = {"inequality", "equality"} & set(state.outputs or ()) & set(drawn.outputs)
    flat = lambda tree: np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
    for kind in kinds:
        old = flat((state.outputs or {})[kind]).astype(float)
        new = flat(jax.tree.map(lambda leaf: leaf[0], to_host(drawn.outputs[kind]))).astype(float)
        if not _agree(new, old, _ROUNDING * (abs(old) + np.max(state.best.units))):
            return True
    return False


def _refusal(stored: Contents, state: State, old: np.ndarray, new: np.ndarray) -> Exception:
    row = np.nan_to_num(abs(new - old), nan=np.inf).sum(axis=1).argmax()
    signs = [state.sign] if state.archive is None else state.archive.goals.signs
    text = lambda values: ", ".join(
        f"{s * value:.6g}" for s, value in zip(signs, values, strict=False)
    )
    reason = f"a point that gave {text(old[row])} now gives {text(new[row])}"
    if _agree(new[row, : len(signs)], old[row, : len(signs)], _ROUNDING * abs(old[row, 0])):
        reason = "the constraints now give other values"
    points = "state.best_x" if state.archive is None else "algorithm.front(state).x"
    return stored.refusal(
        f"holds the values of other functions: {reason}",
        f"to carry its points over, use another path and pass x0={points}, where state is "
        "ep.load(path, like=algorithm.init(0, space)); or pass the earlier result's x",
    )
