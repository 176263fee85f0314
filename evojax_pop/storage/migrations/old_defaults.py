"""The searches of the classes in which algorithms took turns up to 0.3.0, as those of a `Schedule`.

The same functions serve files and pickles. Any array may have leading axes, for runs under `vmap`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from evojax_pop.core.state import Search
from evojax_pop.default.policies.annealing_turns import FourTurnsMemory
from evojax_pop.default.policies.constrained import AlternationMemory, OwnSlackMemory, SQPMemory
from evojax_pop.default.policies.descent_first import Sample
from evojax_pop.default.policies.model_turn import ModelTurnMemory
from evojax_pop.default.policies.portfolio import PortfolioMemory, member_of
from evojax_pop.default.side_by_side import SideBySideMemory
from evojax_pop.default.subspace import OnSubspaceMemory
from evojax_pop.support.trees import named_leaves
from evojax_pop.wrappers.schedule import Incumbent, Turns

RENAMED = {
    "Alternating": "SQPAndPortfolio",
    "Blended": "AdaptiveSMSEMOA",
    "Staged": "DescentThenPortfolio",
}
COMPOSITES = (
    "AnnealingInTurns",
    "DescentThenPortfolio",
    "LongPortfolio",
    "Parallel",
    "Portfolio",
    "SQPAndPortfolio",
    "SurrogateAndPortfolio",
)


class Record:
    """The fields of an object whose class is gone, or of a node among a file's paths."""

    warmup = slack = differential = None  # which a file leaves out


jax.tree_util.register_pytree_with_keys(
    Record,
    lambda node: (
        [(jax.tree_util.GetAttrKey(k), v) for k, v in vars(node).items()],
        (*vars(node),),
    ),
    lambda names, values: _record(dict(zip(names, values, strict=True))),
)


def _record(fields: dict[str, Any]) -> Record:
    vars(record := Record()).update(fields)
    return record


def _counts(*steps: Any) -> Any:
    return np.stack(np.broadcast_arrays(*steps), axis=-1).astype(np.int32)


def _number(value: object) -> Any:
    return np.asarray(value, np.int32)


def _portfolio(old: Any, _: object) -> Turns:
    spent = np.asarray(old.books.spent)
    steps = _counts(spent[..., 1:4].sum(axis=-1), spent[..., 0], spent[..., 4])
    memory = PortfolioMemory(old.books, old.watch, old.samples, old.last_record, 0 * steps[..., :2])
    incumbent = Incumbent(old.record_point, old.record)
    return Turns(
        old.searches, _number(member_of(np.asarray(old.books.arm))), steps, incumbent, memory
    )


def _descent_first(old: Any, candidates: Any) -> Turns:
    stage, rows, portfolio = np.asarray(old.stage), candidates.shape[-2], old.portfolio
    blank = lambda leaf, fill: np.full((*np.shape(leaf), rows), fill, leaf.dtype)
    fitness = jax.tree.map(lambda leaf: blank(leaf, np.inf), old.record.fitness)
    scouts = Search(Sample(candidates, fitness, 0 * stage), candidates)
    searches, steps = {"descent": old.descent, "scouts": scouts}, [0, old.has_begun]
    if old.differential is not None:
        searches["differential"], steps = old.differential, [0, old.steps - old.descent_steps, 0]
        memory = portfolio.memory.policy.replace(small_runs=_counts(old.pace.steps, old.pace.runs))
        portfolio = Search(portfolio.memory.replace(policy=memory), portfolio.candidates)
    searches["portfolio"], current = portfolio, _number(stage + np.asarray(old.has_begun))
    return Turns(searches, current, _counts(old.descent_steps, *steps), old.record, old.stays)


def _alternation(old: Any, candidates: Any) -> Turns:
    turns = old.turns
    searches = {
        "descent": Search(SQPMemory(old.descent, turns.latest, turns.is_spoilt), candidates),
        "global": Search(OwnSlackMemory(old.inner, old.slack), old.inner.candidates),
    }
    memory = AlternationMemory(turns.steps, turns.ratio, turns.before, turns.member)
    return Turns(searches, _number(~np.asarray(turns.is_local)), turns.spent, turns.record, memory)


def _model_turn(old: Any, candidates: Any) -> Turns:
    steps, missed, batch = np.asarray(old.steps), np.asarray(old.missed), candidates.shape[-2]
    scouting = old.scouts.point.shape[-2] // batch
    scouted, modelled = _number(np.clip(steps - 1, 0, scouting)), missed - scouting
    is_scouting = (steps > 0) & (steps <= scouting)
    first = np.asarray(old.scouts.point)[..., :batch, :]
    pending: Any = np.where(is_scouting[..., None, None], candidates, first)
    scouts = Search(Sample(old.scouts.point, old.scouts.fitness, scouted), pending)
    last_record = np.maximum(np.asarray(old.last_record) - 1, 0) // batch - scouting
    memory = ModelTurnMemory(old.anchor, old.narrow_steps, np.maximum(last_record, 0), 0 * steps)
    current = _number(np.where(np.asarray(old.stage) == 1, 2, is_scouting))
    searches = {"usual": old.usual, "scouts": scouts, "model": old.model}
    counts = _counts(steps - scouted - modelled, scouted, modelled)
    return Turns(searches, current, counts, old.record, memory)


def _four_turns(old: Any, candidates: Any) -> Turns:
    turn, is_whole = np.asarray(old.turn), old.partner.candidates.shape == candidates.shape
    current = _number((turn % 2 == 1) | (is_whole & (turn == 2) & np.asarray(old.partner_leads)))
    partner = Search(OnSubspaceMemory(old.partner, old.record.point), candidates)
    memory = FourTurnsMemory(old.turn, old.partner_leads, old.margin)
    searches = {"annealing": old.annealing, "partner": partner}
    return Turns(searches, current, _counts(old.steps, 0), old.record, memory)


# By two fields of the old memory.
_CONVERTERS: dict[tuple[str, str], Callable[[Any, Any], Any]] = {
    ("books", "searches"): _portfolio,
    ("descent_steps", "portfolio"): _descent_first,
    ("descent", "turns"): _alternation,
    ("narrow_steps", "usual"): _model_turn,
    ("annealing", "partner_leads"): _four_turns,
    ("crews", "record"): lambda old, _: SideBySideMemory(old.crews, old.record),
}


def converted(memory: Any, candidates: Any) -> Any:
    """Today's memory for an old one, whose inner searches have been converted."""
    for names, convert in _CONVERTERS.items() if isinstance(memory, Record) else ():
        if set(names) <= set(vars(memory)):
            return convert(memory, candidates)
    return memory


def converted_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same for arrays by their paths."""
    firsts = tuple(f"/memory/{first}" for first, _ in _CONVERTERS)
    if not any(first in name for name in arrays for first in firsts):
        return arrays
    of_search = {name: array for name, array in arrays.items() if name.startswith("state/search/")}
    others = {name: array for name, array in arrays.items() if name not in of_search}
    paths = {tuple(name.split("/")[2:]): array for name, array in of_search.items()}
    return others | named_leaves("state/search", _node(paths))


def _node(arrays: dict[tuple[str, ...], np.ndarray]) -> Any:
    if () in arrays:
        return arrays[()]
    below = lambda name: {path[1:]: array for path, array in arrays.items() if path[0] == name}
    fields = {name: _node(below(name)) for name in dict.fromkeys(path[0] for path in arrays)}
    if {"memory", "candidates"} <= set(fields):
        fields["memory"] = converted(fields["memory"], fields["candidates"])
    return _record(fields)
