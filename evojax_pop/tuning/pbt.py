"""Population-based training, with members that selection spares."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate.coding import Coding
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import along
from evojax_pop.core.status import Status
from evojax_pop.kernels import loops, random
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.tuning.trials import Job, Method, Outcome, Plan, Trials

_PATIENT = 1 / 3  # of the members
_WINNERS, _LOSERS = (0.3, 0.2, 0.15), (0.55, 0.12, 0.6)  # of the others: first, midway and last
_STEPS = 0.7, 0.85  # over the root of the rounds: the longest steps, and what the start adds
_OPENING = 4  # the rounds in which the start fades by a factor of e
_GLIDE = 0.66, 0.82  # the shares of the rounds between which patient members come around
_MOVES = 0.55  # the chance that a mutation moves a setting
_JUMP = 0.2  # the chance that a choice is drawn anew, or that an integer moves at least one step


class Lineage(Struct):
    """For each round and member: its genome, and the member whose model it went on with."""

    genomes: Array
    parents: Array


class PBT(Method):
    """Population-based training: good models replace bad ones, and settings change on the way.

        after each round, the worst take the model of one of the best, and mutate its settings
        their share is a half at first, soon falls to an eighth, and grows to 60% by the end
        a third of the members are patient: they keep their models and their first settings,
        glide to the leader's settings from 66% to 82% of the rounds, and only then compete

    Selection alone is greedy: it lowers a learning rate as soon as that pays, and learning then
    stalls. So it turns gentle once wide steps have left the hopeless settings. A patient member has
    kept on learning, and wins once it has cooled down. One that fails is replaced at once. A static
    choice, a branch, and a setting that `train` does not read go with their model.

    Args:
        pop_size: The members; by default as many as the budget can train for all rounds.

    Example:
        >>> def train(weight, settings, key):  # noisy descent, for which the rate must fall
        ...     weight -= settings["rate"] * (weight + jax.random.normal(key))
        ...     return weight, weight**2
        >>> space = {"rate": ep.Box(1e-3, 1.0, log=True)}
        >>> result = ep.tune(lambda *_: 10.0, train, space, ep.PBT(16), rounds=30, budget=480)
        >>> result.schedule["rate"].shape, bool(result.fun < 0.01)
        ((30,), True)

    Reference: Jaderberg and others (2017), arXiv:1711.09846; Wu and others (2018),
    arXiv:1803.02021, on the bias of short horizons.
    """

    pop_size: int | None = static(None)

    changes_settings = True

    def __post_init__(self) -> None:
        checks.count(self, "pop_size", self.pop_size, 2, most=10**6, optional=True)

    def plan(self, job: Job, least: tuple[int, ...]) -> Plan:
        size = self.pop_size or least[0] or max(job.budget // job.rounds, 2)
        if size * job.rounds > job.budget:
            raise ValueError(
                f"PBT trains {size} members for rounds={job.rounds}, which takes a budget of "
                f"{size * job.rounds}; got budget={job.budget}. Raise it, or lower pop_size."
            )
        return Plan(size * job.rounds, size, size, size, 1)

    def start(self, job: Job) -> Trials:
        size = job.plan.lanes
        genomes = job.first_genomes(int(_PATIENT * size), size)
        each_round = lambda rows: jnp.repeat(rows[None], job.rounds, axis=0)
        lineage = Lineage(each_round(genomes), each_round(jnp.arange(size, dtype=jnp.int32)))
        trials = Trials.opening(job.plan, job.rounds, genomes, lineage)
        return trials.replace(holders=trials.slots)

    def assign(self, job: Job, key: Array, trials: Trials) -> Trials:
        coding, now, scores = Coding(job.space), trials.reached.max(), trials.last_scores
        (pick_key, mutation_key), members = random.split(key), trials.slots
        start, end = (share * job.rounds for share in _GLIDE)
        is_patient = (members < int(_PATIENT * len(members))) & (now < end)
        is_sound = jnp.isfinite(scores)
        judged = jnp.where(is_sound, scores, jnp.inf)
        order, rivals = Fitness(judged).order(), (~is_patient).sum()
        places = Fitness(judged, is_patient.astype(judged.dtype)).ranks()
        early, late = jnp.exp((1 - now) / min(_OPENING, job.rounds / 8)), (now / job.rounds) ** 2
        share = lambda own: jnp.maximum(early * own[0], own[1] + late * (own[2] - own[1]))
        count = lambda shares: (rivals * share(shares) * (now > 0)).astype(jnp.int32)
        winners = jnp.clip(count(_WINNERS), 1, jnp.maximum(is_sound.sum(), 1))
        parents = order[random.integers(pick_key, members.shape, winners)]
        loses = ~is_patient & (places >= rivals - jnp.maximum(count(_LOSERS), now > 0))
        loses = (loses | ~is_sound) & is_sound.any()
        parents = jnp.where(loses, parents, members).astype(jnp.int32)

        settings, glides = coding.settings(trials.genomes), is_patient & (now >= start)
        leader = settings[order[0]]
        glided = _toward(coding, settings, leader, 1 / jnp.maximum(end - now, 1))
        # Few rounds need longer steps to cross the space.
        widest = (_STEPS[0] + early * _STEPS[1]) / math.sqrt(min(max(job.rounds, 9), 200))
        mutated = _mutated(mutation_key, coding, settings[parents], widest)
        changed = jnp.where(loses[:, None], mutated, glided)
        changed = jnp.where(along(coding.is_static, changed), settings[parents], changed)
        genomes = coding.genomes(coding.settled(coding.variables.snapped(changed)))
        genomes = jnp.where((loses | glides)[:, None], genomes, trials.genomes)
        old = trials.memory
        return trials.replace(
            genomes=genomes,
            has_failed=trials.has_failed[parents],
            sources=parents,
            goals=jnp.full_like(trials.goals, now + 1),
            memory=Lineage(old.genomes.at[now].set(genomes), old.parents.at[now].set(parents)),
        )

    def record(self, trials: Trials, outcome: Outcome) -> Trials:
        """A change that `train` has not read has not happened."""
        now, old = trials.reached.max(), trials.memory
        inherited = old.genomes[jnp.maximum(now - 1, 0), trials.sources]
        genomes = jnp.where(outcome.is_read, trials.genomes, inherited)
        memory = old.replace(genomes=old.genomes.at[now].set(genomes))
        return trials.replace(genomes=genomes, memory=memory).after(outcome)

    def ending(self, job: Job, trials: Trials) -> Array:
        is_spent = job.plan.calls + job.rounds > job.budget
        return jnp.int32(jnp.where(is_spent, Status.MAX_EVALS.value, Status.GENERATIONS.value))

    def lineage(self, trials: Trials, trial: Array) -> tuple[Array, Array]:
        def back(member: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
            return row.parents[member], (member, row.genomes[member])

        members, rows = loops.scan(back, trial.astype(jnp.int32), trials.memory, reverse=True)[1]
        is_reached = jnp.arange(len(rows)) < trials.reached[trial]
        return members, jnp.where(is_reached[:, None], rows, trials.genomes[trial][None])


def _toward(coding: Coding, settings: Array, goal: Array, share: Array) -> Array:
    """Moved by a `share` of the way, in the variables that the goal has. Choices go last."""
    variables, share = coding.variables, share.astype(settings.dtype)
    shares = (
        jnp.where(variables.is_unordered, share >= 1, share) * variables.is_active(goal[None])[0]
    )
    return settings + shares[None] * (goal[None] - settings)


def _mutated(key: Array, coding: Coding, settings: Array, widest: Array) -> Array:
    """With steps of several sizes, in about half of the settings and at least one."""
    variables, shape, dtype = coding.variables, settings.shape, settings.dtype
    size_key, step_key, move_key, jump_key, other_key = random.split(key, 5)
    sizes = widest.astype(dtype) * 0.25 ** random.uniform(size_key, (shape[0], 1), dtype)
    draws = random.uniform(move_key, shape)
    moves = draws <= jnp.maximum(draws.min(axis=1, keepdims=True), _MOVES)
    steps = random.normal(step_key, shape, dtype) * sizes * moves
    jumps = random.bernoulli(jump_key, _JUMP, shape)
    steps = jnp.sign(steps) * jnp.maximum(abs(steps), jumps * variables.cells(settings))
    others = jnp.where(jumps, random.uniform(other_key, shape, dtype), settings)
    return jnp.where(along(variables.is_unordered, settings), others, settings + steps)
