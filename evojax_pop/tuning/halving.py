"""Asynchronous successive halving, which learns how far early scores can be trusted."""

import itertools
import math

import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.surrogate import tried
from evojax_pop.algorithms.surrogate.coding import MODEL_DTYPE, Coding
from evojax_pop.algorithms.surrogate.model import usual_shapes
from evojax_pop.algorithms.surrogate.process import Shape
from evojax_pop.algorithms.surrogate.tried import Tried
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.status import Status
from evojax_pop.kernels import random, sorting
from evojax_pop.kernels.branching import select
from evojax_pop.support import checks
from evojax_pop.support.structs import Struct, static
from evojax_pop.tuning.forecasts import Forecast, between
from evojax_pop.tuning.promotion import Queue, for_the_budget, ratios, rungs_of
from evojax_pop.tuning.proposals import Advisor, Hazards, squared_distances
from evojax_pop.tuning.trials import Job, Method, Plan, Trials

_TRAININGS_FOR_A_LANE = 25  # beyond which a run grows wider, so that its turns stay few
_LEAST_TRAININGS_FOR_A_LANE = 2  # however many could train at once
_MOST_LANES = 64  # unless more can train at once
_PAUSED = 8  # models that are kept, beside two for each lane
_CHUNK = 64
_MOST_SPARE_SCORES = 2**20  # in a table that has room for a larger budget
# On noisy curves and on smooth ones: the trials of the Latin hypercube, and the share that explore.
_OPENING, _EXPLORING = (16, 5), (0.6, 0.2)
_FULL_TRUST = 0.6
_CONTROLS = 0.1  # the share of the budget for whole trainings, which put the trust to the test
_CONTROLS_AHEAD = 0.45, 1.0  # trainings, for a small budget and a large one
_NEAREST = 0.1  # over the number of trials, the least gap between settings that tells anything
_WIDEST_TWINS = 0.15  # the root mean square of their gaps


class HalvingMemory(Struct):
    """Beside the process's shapes and the settings that were tried:

    Attributes:
        is_whole: For each trial, whether it skips the selection at the rungs.
        radius: The squared distance within which settings have given the very same scores.
    """

    shapes: Shape
    tried: Tried
    is_whole: Array
    radius: Array


class Halving(Method):
    """Early stopping: many trials train briefly, and only the most promising are finished.

        trials pause at up to four rungs, from which the most promising half or third go on
        y(x, rung) = the last score that a curve suggests there, and y ~ GP
        new trials: those with the most E[max(y* - y(x, whole), 0)], and some nearly at random
        whole trainings that skip the rungs get the share 1 - tau / 0.6 of the budget, at least 0.1

    Here tau is the rank correlation between early scores and ends, as far as the run has seen it.
    So if the early leaders diverge or overfit, it turns to whole trainings. It follows the trend of
    smooth curves, and explores more if they are noisy. No setting is tried twice.

    Args:
        parallel: So many trainings cost no more than one, and should go at a time if the budget has
            two whole ones for each. The default takes the `workers` of `on_host`.

    Example:
        >>> init = lambda settings, key: jnp.ones(())
        >>> def train(weight, settings, key):
        ...     weight *= 1 - settings["rate"]
        ...     return weight, weight**2
        >>> space = {"rate": ep.Box(1e-3, 10.0, log=True)}
        >>> bool(ep.tune(init, train, space, ep.Halving(), rounds=20, budget=100).fun < 1e-6)
        True

    Reference: Li and others (2020), arXiv:1810.05934; Klein and others (2020), arXiv:2003.10865,
    for the model.
    """

    parallel: int = static(1, kw_only=True)

    def __post_init__(self) -> None:
        checks.count(self, "parallel", self.parallel)

    def plan(self, job: Job, least: tuple[int, ...]) -> Plan:
        trainings, rungs = job.budget / job.rounds, rungs_of(job.rounds)
        width = math.ceil(trainings / _TRAININGS_FOR_A_LANE)
        usual = min(width, _MOST_LANES)
        lanes = max(usual, min(self.parallel, int(trainings / _LEAST_TRAININGS_FOR_A_LANE)))
        lanes = max(int(min(lanes, Coding(job.space).count)), least[0])
        most = (job.budget - lanes * job.rounds) // rungs[int(len(rungs) > 2)] + lanes
        if job.starts > most and not any(least):
            raise ValueError(
                f"tune: x0 has {job.starts} settings, but budget={job.budget} can start only "
                f"{most} and still finish a training."
            )
        rows = lambda budget: min(budget // rungs[0], max(4096, 4 * (budget // job.rounds))) + lanes
        # With room for the largest budget of this width, all of those share their programs.
        trials = int(rows(width * _TRAININGS_FOR_A_LANE * job.rounds))
        trials = trials if trials * job.rounds <= _MOST_SPARE_SCORES else int(rows(job.budget))
        chunk = max(b - a for a, b in itertools.pairwise([0, *rungs.tolist()]))
        trials, slots = map(max, (trials, 3 * lanes + _PAUSED + 1), least[1:])
        return Plan(job.budget, lanes, trials, slots, min(chunk, _CHUNK))

    def start(self, job: Job) -> Trials:
        coding, plan, rungs = Coding(job.space), job.plan, rungs_of(job.rounds)
        shapes = usual_shapes(coding.width + 1, Fitness(jnp.zeros(())))
        none = jnp.zeros(plan.trials, bool), jnp.zeros((), MODEL_DTYPE)
        memory = HalvingMemory(shapes, Tried.empty(coding.variables), *none)
        counts = sorted({min(max(count, plan.lanes), plan.trials) for count in _OPENING})
        blank = Trials.opening(plan, job.rounds, job.first_genomes(*counts), memory)
        # The first trials need no model, which can compile while they train.
        turns = blank.slots
        places = tried.places(coding.variables, coding.settings(blank.genomes[: plan.lanes]))
        is_whole = jnp.pad(_are_whole(job, blank, turns, 0), (0, plan.trials - plan.lanes))
        begun = blank.replace(
            holders=blank.holders.at[: plan.lanes].set(turns),
            goals=jnp.full_like(turns, rungs[int(len(rungs) > 2)]),
            memory=memory.replace(tried=memory.tried.with_all(places), is_whole=is_whole),
        )
        return begun if plan.lanes == 1 else select(tried.are_first(places).all(), begun, blank)

    def ending(self, job: Job, trials: Trials) -> Array:
        is_exhausted = trials.memory.tried.is_everything(Coding(job.space).variables)
        is_exhausted &= trials.spent + len(trials.slots) <= job.budget
        return jnp.int32(jnp.where(is_exhausted, Status.EXHAUSTED.value, Status.MAX_EVALS.value))

    def assign(self, job: Job, key: Array, trials: Trials) -> Trials:
        coding, rungs, memory = Coding(job.space), rungs_of(job.rounds), trials.memory
        settings, forecast = coding.settings(trials.genomes), Forecast.of(trials, rungs)
        held, free = trials.holders, (trials.rounds_left == 0).sum()
        turns = jnp.arange(len(trials.slots), dtype=jnp.int32)
        numbers = held.max() + 1 + turns

        wanted = _whole_trainings(job, trials, forecast)
        only_ends = 2 * wanted >= free
        advisor, shapes = Advisor.fitted(
            coding.variables, settings, forecast, rungs, memory.shapes, only_ends
        )
        is_twin, radius = _twins(coding, trials, settings, advisor.trials)
        hopes = advisor.hopes(settings[held], forecast.levels[held], forecast.latest[held])
        hazards = Hazards.of(settings, trials.reached, forecast)
        is_risky = hazards.threaten(coding.variables, settings[held])
        queue = Queue.of(job, trials, forecast, memory.is_whole, hopes, is_twin, is_risky)

        ways = _ways(job, random.fold(key, 0), forecast, numbers, only_ends)
        apart = jnp.maximum(radius * ~only_ends, (_NEAREST / (numbers[0] + 1)) ** 2)
        proposals, is_new = advisor.proposed(
            key, coding, memory.tried, settings[numbers], ways, apart, hazards
        )
        is_given = numbers < job.starts
        proposals = jnp.where(is_given[:, None], settings[numbers], proposals)
        genomes = coding.genomes(proposals).astype(trials.genomes.dtype)
        genomes = jnp.where(is_given[:, None], trials.genomes[numbers], genomes)

        # The lanes go to x0, urgent trials, whole ones, those that are due, new ones, and the rest.
        wanted = jnp.clip(free - queue.urgent, 0, wanted)
        new = jnp.maximum(jnp.maximum(free - queue.due, wanted), jnp.minimum(is_given.sum(), free))
        new = jnp.minimum(new, jnp.cumprod((is_new | is_given) & (numbers < len(settings))).sum())
        is_whole = (turns < wanted) | _are_whole(job, trials, numbers, queue.paused)

        rows = jnp.where(turns < new, numbers, len(settings))
        places = tried.places(coding.variables, proposals)[jnp.where(turns < new, turns, 0)]
        known = select(new > 0, memory.tried.with_all(places), memory.tried)
        memory = HalvingMemory(shapes, known, _put(memory.is_whole, rows, is_whole), radius)
        trials = trials.replace(genomes=_put(trials.genomes, rows, genomes), memory=memory)
        first = int(len(rungs) > 2) * (ratios(job, forecast.smoothness)[0] <= 1)
        return _with_lanes_filled(trials, jnp.asarray(rungs), queue, new, first)


def _put(array: Array, places: Array, values: Array) -> Array:
    """Places beyond the end are left out."""
    return array.at[places].set(values.astype(array.dtype), mode="drop")


def _with_lanes_filled(
    trials: Trials, rungs: Array, queue: Queue, new: Array, first: Array
) -> Trials:
    """With so many `new` trials, which train up to the rung `first`, and then with paused ones."""
    held, is_free, turns = trials.holders, trials.rounds_left == 0, jnp.arange(len(trials.slots))
    begins, going_on = turns < new, jnp.minimum(is_free.sum() - new, queue.paused)
    freed = queue.spare(going_on)[: len(turns)]
    slots = jnp.where(begins, freed, queue.order[jnp.maximum(turns - new, 0)])
    passed = (trials.reached[held[slots]][:, None] >= rungs[None]).sum(axis=1)
    goals = rungs[jnp.where(begins, first, passed)] * (turns < new + going_on)
    lanes = jnp.where(turns < is_free.sum(), sorting.order([jnp.int32(~is_free)]), len(turns))
    return trials.replace(
        holders=_put(held, jnp.where(begins, freed, len(held)), held.max() + 1 + turns),
        slots=_put(trials.slots, lanes, slots),
        sources=_put(trials.slots, lanes, slots),
        goals=_put(trials.goals, lanes, goals),
    )


def _ways(
    job: Job, key: Array, forecast: Forecast, numbers: Array, only_ends: Array
) -> tuple[Array, Array]:
    """Which new trials belong to the Latin hypercube, and which explore."""
    opening = jnp.maximum(between(*_OPENING, forecast.smoothness), len(numbers))
    share = between(_EXPLORING[0], for_the_budget(job, (0, _EXPLORING[1])), forecast.smoothness)
    knows_little = only_ends & ((forecast.has_ended & ~forecast.is_lost).sum() < 2)
    return numbers < opening, (random.uniform(key, numbers.shape) < share) | knows_little


def _whole_trainings(job: Job, trials: Trials, forecast: Forecast) -> Array:
    """How many new trials should skip the rungs, for those to have their share of the budget."""
    share = jnp.clip(1 - forecast.trust() / _FULL_TRUST, _CONTROLS, 1)
    counts = trials.memory.is_whole & (jnp.arange(len(trials.calls)) >= job.starts)
    used = jnp.where(forecast.has_ended, trials.calls, job.rounds).sum(where=counts)
    head_start = for_the_budget(job, _CONTROLS_AHEAD)
    wanted = jnp.floor((share * trials.spent - used) / job.rounds + head_start).astype(jnp.int32)
    # While the early scores are trusted, the last training belongs to their leader.
    has_time = trials.spent + len(trials.slots) * job.rounds * (1 + (share < 0.5)) <= job.budget
    return jnp.maximum(wanted, 0) * (has_time & (forecast.has_ended & (forecast.levels > 0)).any())


def _are_whole(job: Job, trials: Trials, numbers: Array, paused: Array | int) -> Array:
    """Which new trials are finished in any case: a few of x0, and all of a grid that fits."""
    untried = int(min(Coding(job.space).count, len(trials.calls))) - trials.holders.max() - 1
    has_room_for_all = untried + paused <= (job.budget - trials.spent) // job.rounds
    return has_room_for_all | (numbers < jnp.minimum(job.starts, job.budget // job.rounds // 4))


def _twins(coding: Coding, trials: Trials, settings: Array, others: Array) -> tuple[Array, Array]:
    """Which slots repeat the very curve of an earlier trial, and the radius that this suggests.

    That happens if `train` rounds its settings. Curves that stand still prove nothing.
    """
    held, curves = trials.holders, trials.curves
    first, last = curves[held, 0], jnp.maximum(trials.reached[held] - 1, 0)
    is_same = curves[others[None], last[:, None]] == curves[held, last][:, None]
    is_same &= (curves[others, 0][None] == first[:, None]) & (others[None] < held[:, None])
    is_same &= (curves[held, last] != first)[:, None]
    gaps = squared_distances(coding.variables, settings[held], settings[others])
    gaps, is_twin = jnp.min(gaps, axis=1, where=is_same, initial=_WIDEST_TWINS**2), is_same.any(1)
    return is_twin, jnp.where(is_twin.any(), gaps.mean(where=is_twin), trials.memory.radius)
