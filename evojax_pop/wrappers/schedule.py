"""Algorithms that take turns, as a policy says, and share the best point."""

import dataclasses
import functools
import operator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from evojax_pop.core import driver
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.hooks import Origin
from evojax_pop.core.space import Space
from evojax_pop.core.state import Search
from evojax_pop.core.warmup import Initializer
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import batched_alike, in_place, select
from evojax_pop.operators.base import EVERY_KIND
from evojax_pop.support.printing import described
from evojax_pop.support.structs import Number, Struct, static
from evojax_pop.support.tracing import is_traced


class Incumbent(Struct):
    """The best genome so far."""

    point: Array
    fitness: Fitness

    def or_best_of(self, points: Array, fitness: Fitness) -> "Incumbent":
        """This, or the best of a batch if that is better."""
        best = fitness.argbest()
        leader = Incumbent(points[best], fitness[best])
        return select(leader.fitness.better_than(self.fitness), leader, self)

    @property
    def origin(self) -> Origin:
        """For a warm start here."""
        return Origin(self.point[None], self.fitness[None])


@dataclasses.dataclass(frozen=True, eq=False)
class Member:
    """An algorithm of a `Schedule`. Its settings are constants of the program, and so compare.

    Outside `jit`, the members of one `stage` are compiled together, when a run first gets to them.
    """

    name: str
    algorithm: Algorithm
    stage: int = 0

    @functools.cached_property
    def _value(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.algorithm)
        return self.name, self.stage, structure, *leaves

    def __hash__(self) -> int:
        return hash(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._value == other._value

    def __reduce__(self) -> tuple[Any, ...]:
        return Member, (self.name, self.algorithm, self.stage)


class Turns(Struct):
    """The memory of a `Schedule`. The search of a member that has not begun is all zeros."""

    searches: dict[str, Search]
    current: Array  # the number of the member whose candidates are pending
    steps: Array  # of each member
    incumbent: Incumbent
    policy: Any  # the policy's own memory

    def with_search(self, name: str, search: Search) -> "Turns":
        """With another search for one member."""
        return self.replace(searches=self.searches | {name: search})


class Step(NamedTuple):
    """The batch that the current member has just learnt from, and the incumbent `before` it."""

    points: Array
    fitness: Fitness
    before: Incumbent


@dataclasses.dataclass(frozen=True)
class Policy:
    """Says who is next, from where, and for how long."""

    main: ClassVar[str]  # the member whose population and spread stand for the whole

    def start(self, plan: "Scheduler", key: Array, turns: Turns, origin: Origin | None) -> Turns:
        """`turns` with the policy's memory, and with the first member started."""
        raise NotImplementedError

    def after_step(self, plan: "Scheduler", key: Array, turns: Turns, step: Step) -> Turns:
        """`turns` with the member that is next, which may have been started anew."""
        raise NotImplementedError

    def adjusted(self, plan: "Scheduler", turns: Turns, name: str, member: Any) -> Algorithm:
        """A member with its settings for the present, such as its budget."""
        return member

    @property
    def waits_for_learning(self) -> bool:
        """Whether `after_step` changes nothing after a step in which a member only gathers."""
        return False

    def judged(self, fitness: Fitness) -> Fitness:
        """What the incumbent is chosen by."""
        return fitness.plain()


class Schedule(Algorithm):
    """Its members take turns, as the policy says, and share the best point.

    All have batches of one size. A member may be a `Schedule` itself.
    """

    lineup: tuple[Member, ...] = static()
    policy: Policy = static()
    max_evals: Number = 1.0
    only: int | None = static(None, kw_only=True)  # the one stage that it has the code for

    space_kinds: ClassVar[tuple[str, ...]] = EVERY_KIND
    takes_turns: ClassVar[bool] = True

    def __repr__(self) -> str:
        members = f"[{', '.join(member.name for member in self.lineup)}]"
        policy = type(self.policy).__name__
        return described(self, self.policy, lineup=members, policy=policy, max_evals=self.max_evals)

    def check(self, space: Space) -> None:
        self._main.check(space)

    def batch_size(self, space: Space) -> int:
        return self.lineup[0].algorithm.batch_size(space)

    def with_budget(self, max_evals: Number) -> Self:
        return self.replace(max_evals=1.0 * max_evals)

    @property
    def adapts_steps(self) -> bool:
        return True

    @property
    def reads_constraints(self) -> bool:
        return any(member.algorithm.reads_constraints for member in self.lineup)

    @property
    def keeps_trials(self) -> bool:  # type: ignore[override]
        return any(member.algorithm.keeps_trials for member in self.lineup)

    @property
    def _main(self) -> Algorithm:
        return self.lineup[self.index(self.policy.main)].algorithm

    def index(self, name: str) -> int:
        """The number of a member."""
        return [member.name for member in self.lineup].index(name)

    def members(self, search: Search) -> tuple[Array, Fitness] | None:
        return self._main.members(search.memory.searches[self.policy.main])

    def center(self, space: Space, search: Search) -> None:
        """The latest run may have only begun, so the best point stands for the center."""

    def scatter(self, space: Space, search: Search) -> Array:
        turns, index = search.memory, self.index(self.policy.main)
        scatter = self._main.scatter(space, turns.searches[self.policy.main])
        has_begun = (turns.steps[index] > 0) | (turns.current == index)
        return jnp.where(has_begun, scatter, space.sample(0, len(scatter)))

    # Stages.

    @property
    def stages(self) -> list[tuple[int, int]]:
        """For each stage: that of its members, and that within any schedule among them."""
        return sorted({(m.stage, at) for m in self.lineup for at in range(m.algorithm.stage_count)})

    @property
    def stage_count(self) -> int:
        return len(self.stages)

    def pending_stage(self, search: Search) -> Array | None:
        if len(stages := self.stages) == 1:
            return None
        firsts = np.array([stages.index((member.stage, 0)) for member in self.lineup], np.int32)
        xp = jnp if is_traced(search.memory.current) else np  # so that Python compiles nothing
        stage = xp.asarray(firsts)[xp.asarray(search.memory.current)]
        for member, first in zip(self.lineup, firsts, strict=True):
            inner = member.algorithm.pending_stage(search.memory.searches[member.name])
            stage = stage if inner is None else xp.where(stage == first, stage + inner, stage)
        return stage

    def in_stage(self, stage: int) -> Self:
        return self.replace(only=stage) if len(self.stages) > 1 else self

    @property
    def present(self) -> dict[str, Algorithm]:
        """The members that it has the code for."""
        if self.only is None:
            return {member.name: member.algorithm for member in self.lineup}
        outer, inner = self.stages[self.only]
        return {m.name: m.algorithm.in_stage(inner) for m in self.lineup if m.stage == outer}

    # The hooks, which go to the current member.

    def _started(self, key: Array, space: Space, blank: Fitness, origin: Origin | None) -> Search:
        plan, zero = Scheduler(self, space, blank), jnp.zeros((), jnp.int32)
        first = space.sample(key, 1) if origin is None else origin.genomes
        incumbent = Incumbent(first[0], self.policy.judged(blank).unevaluated())
        if origin is not None and origin.fitness is not None:
            incumbent = incumbent.or_best_of(origin.genomes, self.policy.judged(origin.fitness))
        turns = Turns({}, zero, jnp.zeros(len(self.lineup), jnp.int32), incumbent, None)
        turns = self.policy.start(plan, key, turns, origin)
        begun = turns.searches
        for member in (each for each in self.lineup if each.name not in begun):
            like = jax.eval_shape(
                functools.partial(driver.first_search, member.algorithm, key, space, blank)
            )
            turns = turns.with_search(member.name, jax.tree.map(jnp.zeros_like, like))
        return Search(turns, plan.candidates(turns))

    def start_search(
        self, key: Array, space: Space, points: Array, fitness: Fitness, chosen: int
    ) -> Search:
        return self._started(key, space, fitness, Origin(points[:chosen]) if chosen else None)

    def warm_start(self, key: Array, space: Space, blank: Fitness, origin: Origin) -> Search:
        return self._started(key, space, blank, origin)

    def adopt(self, space: Space, memory: Turns, points: Array, changed: Array) -> Turns:
        for name, member in self.present.items():
            is_own = changed & (memory.current == self.index(name))
            search = driver.substitute(member, space, memory.searches[name], points, is_own)
            memory = memory.with_search(name, search)
        return memory

    def needs_jacobian(self, search: Search) -> Array | None:
        turns, flags = search.memory, []
        for name, member in self.present.items():
            if (flag := member.needs_jacobian(turns.searches[name])) is not None:
                flags.append(flag & (turns.current == self.index(name)))
        if not flags:
            return None
        initializer, batch = self.initializer or Initializer(), len(search.candidates)
        is_ready = search.warmup is None or search.warmup.is_done(initializer, batch)
        return functools.reduce(operator.or_, flags) & is_ready

    def evolve_search(
        self, key: Array, space: Space, search: Search, fitness: Fitness, gradients: Any
    ) -> Search:
        # Whose turn it is differs between lanes, and so all of the memory will.
        key, search, fitness = batched_alike((key, search, fitness))
        member_key, policy_key = random.split(key)
        plan, turns, present = Scheduler(self, space, fitness), search.memory, self.present
        searches = dict(turns.searches)
        for name, member in present.items():
            member = self.policy.adjusted(plan, turns, name, member)
            slopes = None if member.needs_jacobian(searches[name]) is None else gradients
            advance = lambda search, member=member, slopes=slopes: driver.next_search(
                member, member_key, space, search, fitness, slopes
            )
            is_due, current = plan.is_current(turns, name), searches[name]
            searches[name] = (
                advance(current) if len(present) == 1 else in_place(is_due, advance, current)
            )
        step = Step(search.candidates, fitness, turns.incumbent)
        turns = self._counted(search, fitness, searches)
        turns = self.policy.after_step(plan, policy_key, turns, step)
        return Search(turns, plan.candidates(turns), search.warmup)

    def _counted(self, search: Search, fitness: Fitness, searches: dict[str, Search]) -> Turns:
        turns = search.memory
        return turns.replace(
            searches=searches,
            steps=turns.steps + (jnp.arange(len(self.lineup)) == turns.current),
            incumbent=turns.incumbent.or_best_of(search.candidates, self.policy.judged(fitness)),
        )

    def _gatherers(self, turns: Turns) -> dict[str, Array]:
        flags = {name: own.is_gathering(turns.searches[name]) for name, own in self.present.items()}
        return {name: flag for name, flag in flags.items() if flag is not None}

    def is_gathering(self, search: Search) -> Array | None:
        current, gatherers = search.memory.current, self._gatherers(search.memory)
        flags = [flag & (current == self.index(name)) for name, flag in gatherers.items()]
        can_gather = flags and self.policy.waits_for_learning and search.warmup is None
        return functools.reduce(operator.or_, flags) if can_gather else None

    def gathered(self, key: Array, space: Space, search: Search, fitness: Fitness) -> Search:
        plan, searches = Scheduler(self, space, fitness), dict(search.memory.searches)
        member_key = random.split(key)[0]
        for name in self._gatherers(search.memory):
            member, is_due = self.present[name], plan.is_current(search.memory, name)
            told = driver.gathered_search(member, member_key, space, searches[name], fitness)
            searches[name] = select(is_due, told, searches[name])
        turns = self._counted(search, fitness, searches)
        return Search(turns, plan.candidates(turns))


class Scheduler(NamedTuple):
    """What a policy may ask of its schedule, and have it do. `blank` shows the kind of fitness."""

    schedule: Schedule
    space: Space
    blank: Fitness

    @property
    def batch(self) -> int:
        """The points in a step."""
        return self.schedule.batch_size(self.space)

    @property
    def budget(self) -> Array:
        """The evaluations of the whole schedule."""
        budget = self.schedule.max_evals
        return jnp.asarray(budget, jnp.result_type(budget, float))

    def budget_for(self, turns: Turns, name: str) -> Array:
        """The budget, less what the other members have spent."""
        others = turns.steps.sum() - self.steps_of(turns, name)
        return self.budget - self.batch * others.astype(self.budget.dtype)

    def member(self, name: str) -> Any:
        """The algorithm of this name."""
        return self.schedule.lineup[self.schedule.index(name)].algorithm

    def has_code_for(self, name: str) -> bool:
        """Whether this member may be the current one in the stage that is being traced."""
        return name in self.schedule.present

    def is_current(self, turns: Turns, name: str) -> Array:
        """Whether it is this member's turn."""
        return turns.current == self.schedule.index(name)

    def steps_of(self, turns: Turns, name: str) -> Array:
        """Those that a member has taken."""
        return turns.steps[self.schedule.index(name)]

    def handed_to(self, turns: Turns, name: str, when: Any = True) -> Turns:
        """With this member as the next."""
        return turns.replace(current=jnp.where(when, self.schedule.index(name), turns.current))

    def started(
        self,
        key: Array,
        turns: Turns,
        name: str,
        origin: Origin | None = None,
        *,
        when: Array | None = None,
        **settings: Any,
    ) -> Turns:
        """With a new search for a member, which starts with these `settings`."""
        member = self.schedule.policy.adjusted(self, turns, name, self.member(name))
        member = member.replace(**settings) if settings else member
        begin = lambda _: driver.search_from(member, key, self.space, self.blank, origin)
        begun = begin(None) if when is None else in_place(when, begin, turns.searches[name])
        return turns.with_search(name, begun)

    def candidates(self, turns: Turns) -> Array:
        """Those of the current member."""
        (_, first), *others = turns.searches.items()
        candidates = first.candidates
        for name, search in others:
            candidates = jnp.where(self.is_current(turns, name), search.candidates, candidates)
        return candidates
