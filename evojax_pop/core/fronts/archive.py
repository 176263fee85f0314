"""The best trade-offs that a run has seen, in memory that does not grow with the run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts import trade_offs
from evojax_pop.kernels import dominance, loops, sorting
from evojax_pop.kernels.branching import rarely
from evojax_pop.kernels.indexing import first_of, rows
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static

_KEPT, _RECENT = 4, 6  # times the size of the front
_FEW_NUMBERS = 2**24  # in the whole archive; large points make do with less spare room
_PASSES = 3
_FAR, _LEAST_RATE = 1.5, 1e-4  # for `_strays`


def signs_of(caller: str, objectives: int, maximize: Any) -> tuple[int, ...]:
    """For each objective, 1 to minimize and -1 to maximize."""
    flags = [maximize] * objectives if np.ndim(maximize) == 0 else list(maximize)
    for flag in flags:
        if not isinstance(flag, bool | np.bool_) and flag not in (0, 1):
            raise TypeError(f"{caller}: maximize must hold True or False, got {maximize!r}.")
    if len(flags) != objectives:
        raise ValueError(
            f"{caller}: maximize has {len(flags)} flags, but there are {objectives} "
            "objectives. Give one flag for all, or one for each."
        )
    return tuple(-1 if flag else 1 for flag in flags)


class Goals(Struct):
    """The direction of each objective, 1 to minimize and -1 to maximize, and the front's size."""

    signs: tuple[int, ...] = static()
    size: int = static()

    @classmethod
    def of(cls, caller: str, objectives: int, maximize: Any, size: int) -> "Goals":
        """The goals for a user's arguments."""
        checks.count(caller, "objectives", objectives, 2)
        checks.count(caller, "size", size, most=10**6)
        return cls(signs_of(caller, objectives, maximize), int(size))

    def with_count(self, objectives: int) -> "Goals":
        """These goals, whose objectives all have one direction, for another number of them."""
        return self.replace(signs=self.signs[:1] * objectives)

    def signed(self, values: Any) -> Any:
        """From the user's signs to values that are minimized, or back."""
        return values * np.broadcast_to(np.array(self.signs, values.dtype), values.shape)


class Entries(Struct):
    """Evaluated points, each with the number of its batch and row, and with its aux."""

    genomes: Array
    fitness: Fitness
    origins: Array
    aux: Any = None

    def take(self, indices: Any) -> "Entries":
        """These rows."""
        return jax.tree.map(lambda leaf: rows(leaf, indices), self)

    def join(self, other: "Entries") -> "Entries":
        """These followed by `other`."""
        return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), self, other)


class Archive(Struct):
    """The latest evaluations, and a few fronts' worth of the best earlier ones.

    A batch is only written down. Each time `recent` is full, it is merged into `kept`, which costs
    far less than a merge for each batch.
    """

    kept: Entries
    recent: Entries | None  # None if one batch would fill it
    ideal: Array  # the best of each objective among the points with the least violation
    goals: Goals

    @classmethod
    def empty(cls, goals: Goals, candidates: Array, blank: Fitness, aux: Any) -> "Archive":
        """The archive for batches like `candidates`, with one point's `blank` and `aux`."""
        one = Entries(candidates[0], _bare(blank).unevaluated(), jnp.full(2, -1, jnp.int32), aux)
        room = _FEW_NUMBERS // sum(leaf.size for leaf in jax.tree.leaves(one))
        kept = max(min(_KEPT * goals.size, room // 2), goals.size, len(goals.signs))
        recent = min(_RECENT * goals.size, room // 2) // len(candidates) * len(candidates)
        repeated = lambda count: jax.tree.map(lambda leaf: jnp.repeat(leaf[None], count, 0), one)
        is_worth_it = recent > len(candidates)
        ideal = jnp.full(len(goals.signs), jnp.inf, blank.value.dtype)
        return cls(repeated(kept), repeated(recent) if is_worth_it else None, ideal, goals)

    @property
    def entries(self) -> Entries:
        """All that it holds."""
        return self.kept if self.recent is None else self.kept.join(self.recent)

    def without_aux(self) -> "Archive":
        """The archive of a run that goes on without `has_aux`."""
        bare = lambda entries: entries and entries.replace(aux=None)
        return self.replace(kept=bare(self.kept), recent=bare(self.recent))

    def after(
        self, batches: Array, genomes: Array, fitness: Fitness, aux: Any, best: Fitness
    ) -> "Archive":
        """The archive with one more batch; `best` is the best point before that batch."""
        count, fitness = len(genomes), _bare(fitness)
        origins = jnp.stack([jnp.full(count, batches), jnp.arange(count, dtype=jnp.int32)], axis=1)
        batch = Entries(genomes, fitness, origins, None if self.kept.aux is None else aux)
        batch = jax.tree.map(lambda new, old: new.astype(old.dtype), batch, self.kept)
        so_far = jax.tree.map(lambda leaf: leaf[None], _bare(best).replace(objectives=self.ideal))
        ideal = trade_offs.contenders(so_far.join(fitness))[1].min(axis=0)
        if self.recent is None:
            return self.replace(kept=_merged(self.kept, batch), ideal=ideal)
        turns = len(self.recent.genomes) // count
        write = lambda old, new: lax.dynamic_update_slice_in_dim(
            old, new, batches % turns * count, 0
        )
        recent = jax.tree.map(write, self.recent, batch)
        kept = rarely(batches % turns == turns - 1, lambda kept: _merged(kept, recent), self.kept)
        return self.replace(kept=kept, recent=recent, ideal=ideal)

    def taking_over(self, old: "Archive") -> "Archive":
        """This empty archive with the points of one for batches of another size."""
        kept = old.kept if old.recent is None else _merged(old.kept, old.recent)
        return self.replace(kept=kept, ideal=old.ideal)

    def end(self, turn: Array) -> Array:
        """The genome that is best in one objective; they take turns."""
        entries = self.entries
        values = trade_offs.contenders(entries.fitness)[1]
        return entries.genomes[jnp.argmin(values[:, turn % values.shape[1]])]

    def front(self) -> tuple[Entries, Array]:
        """`size` rows in the order of the first objective, and which are real; the rest repeat."""
        entries, size = self.entries, self.goals.size
        chosen, is_real = _best_subset(entries.fitness, size)
        keys = [
            jnp.where(is_real, sorting.float_key(column), 0)
            for column in rows(trade_offs.objectives(entries.fitness), chosen).T
        ]
        order = sorting.order([(~is_real).astype(jnp.int32), *keys])
        # If no point is usable, the first that was evaluated stands for them all.
        stand_in = jnp.argmax(entries.origins[:, 0] >= 0).astype(jnp.int32)
        count = jnp.maximum(is_real.sum(), (entries.origins[:, 0] >= 0).any())
        last = jnp.where(is_real.any(), chosen[order[jnp.maximum(count - 1, 0)]], stand_in)
        indices = jnp.where(jnp.arange(size) < is_real.sum(), chosen[order], last)
        return entries.take(indices), jnp.arange(size) < count


def _bare(fitness: Fitness) -> Fitness:
    return Fitness(fitness.value, fitness.violation, objectives=fitness.objectives)


def _merged(kept: Entries, new: Entries) -> Entries:
    both, room = new.join(kept), len(kept.genomes)
    values, leads = trade_offs.objectives(both.fitness), trade_offs.is_leading(both.fitness)
    stays = trade_offs.thinned(values, leads, room, roughly=True)
    return both.take(first_of(stays, room))


def _best_subset(fitness: Fitness, size: int) -> tuple[Array, Array]:
    """The indices of `size` points of the front, and which of them are on it."""
    values, leads = trade_offs.objectives(fitness), trade_offs.is_leading(fitness)

    def one_pass(_: Array, is_chosen: Array) -> Array:
        sample = first_of(is_chosen, size)
        usual = jnp.where(rows(is_chosen, sample)[:, None], rows(values, sample), jnp.inf)
        others = leads & ~_strays(jnp.where(leads[:, None], values, jnp.inf), usual)
        admitted = jnp.where(others.sum() >= size, others, leads)
        return _challenged(values, admitted, is_chosen & admitted, size)

    is_chosen = loops.fori_loop(0, _PASSES, one_pass, jnp.zeros_like(leads))
    chosen = first_of(is_chosen, size)
    return chosen, rows(is_chosen, chosen)


def _strays(values: Array, usual: Array) -> Array:
    """Which points lie far beyond the `usual` ones, and gain next to nothing for it."""
    low, gaps = trade_offs.usual_gaps(usual)
    is_far = ((values - low[None] > _FAR * gaps[None]) & (gaps[None] > 0)).any(axis=1)
    return is_far & ~dominance.is_leading(trade_offs.blurred(values, low, gaps, _LEAST_RATE))


def _challenged(values: Array, leads: Array, is_chosen: Array, size: int) -> Array:
    """Which points are chosen once all that lead have challenged them, `size` at a time.

    That is cheaper than thinning them all at once, and in another pass each gets another chance.
    """
    count, turn = len(values), jnp.arange(max(size, values.shape[1]), dtype=jnp.int32)
    line, total = first_of(leads, count), leads.sum(dtype=jnp.int32)
    ends, rounds = trade_offs.are_ends(values, leads), -(-total // len(turn))

    def one_round(index: Array, is_chosen: Array) -> Array:
        places = turn * rounds + index
        challengers = jnp.where(places < total, line[places], count)
        is_in = is_chosen.at[challengers].set(True, mode="drop") | ends
        taking_part = first_of(is_in, min(size + len(turn) + values.shape[1], count))
        stays = trade_offs.thinned(rows(values, taking_part), rows(is_in, taking_part), size)
        return jnp.zeros(count, bool).at[taking_part].set(stays)

    return loops.fori_loop(0, rounds, one_round, is_chosen)
