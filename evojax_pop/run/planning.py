"""From a request to the plan of its run and to its start."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints, all_functions
from evojax_pop.core.evaluation.objective import Objective
from evojax_pop.core.evaluation.pitfalls import refuse_stateful, warn_of_unread
from evojax_pop.core.evaluation.placeholders import blank_outputs
from evojax_pop.core.evaluation.work import work
from evojax_pop.core.start import Start, first_state
from evojax_pop.core.state import Recipe
from evojax_pop.default import choice
from evojax_pop.default.recipes import algorithm_of
from evojax_pop.default.traits import MOST_CHEAP_WORK, Traits
from evojax_pop.kernels import meshes
from evojax_pop.run import accelerators
from evojax_pop.run.data import Loader, Stacked
from evojax_pop.run.loops.plan import Plan
from evojax_pop.run.request import UNLIMITED, Request, least_retest, usual_retest
from evojax_pop.run.sharding import Devices, Layouts
from evojax_pop.run.stopping import limits, rules
from evojax_pop.run.stopping.rules import Target, for_a_front
from evojax_pop.support import checks
from evojax_pop.support.tracing import is_traced, is_transformed
from evojax_pop.support.trees import as_dtype
from evojax_pop.wrappers.reevaluating import for_changing_data

_FEW_GENES, _FEW_TRIALS = 100, 1000
_OUTGROWN = 1.5  # times the budget for which a recipe was picked
_LEAST_STEPS = 3  # that another recipe must get


class Past(NamedTuple):
    """What a run that goes on from earlier steps must know of them.

    Attributes:
        earlier: For each recipe that has handed the run over, its batches and their size.
        recipe: The one to go on with, if the algorithm is the default; None to pick one anew.
        picked_for: The budget for which that was picked, if it is known.
    """

    batches: int
    has_trials: bool
    is_noisy: bool
    retest: int = 0
    earlier: tuple[tuple[int, int], ...] = ()
    recipe: Recipe | None = None
    picked_for: int | None = None
    has_noticed_noise: bool = False

    def handed_over(self, batch: int) -> "Past":
        """Once the present recipe, with batches of this size, has given way."""
        current = self.batches - sum(count for count, _ in self.earlier), batch
        return self._replace(earlier=(*self.earlier, current), recipe=None)

    def offset(self, batch: int) -> int:
        """The evaluations that earlier batches have made beyond those of this size."""
        return sum(count * (size - batch) for count, size in self.earlier)


class Prepared(NamedTuple):
    """A run that is ready to start.

    Attributes:
        algorithm: That of the plan before it learnt the budget.
        picked_for: The budget for which the default picked its recipe.
        successor: What the default would pick today, if that is worth a change.
    """

    algorithm: Algorithm
    plan: Plan
    start: Start
    picked_for: int | None
    successor: Recipe | None


def prepared(
    request: Request,
    objective: Objective,
    data: Stacked | Loader | None,
    past: Past | None = None,
) -> Prepared:
    """All that must be settled before the first evaluation."""
    space, given = request.space, request.algorithm
    if given is not None:
        checks.instance(request.caller, "algorithm", given, Algorithm, "ep.CMAES()")
    if request.constraints is not None:
        example = "ep.Constraints(inequality=g)"
        checks.instance(request.caller, "constraints", request.constraints, Constraints, example)
    if data is not None:
        objective = objective.with_batch(data.at(0))
    is_noisy = request.is_noisy or bool(past and past.is_noisy)
    chooses_retest, retest = is_noisy and request.retest is None, request.retest or 0
    if chooses_retest and request.max_evals not in (None, UNLIMITED):  # for choosing the algorithm
        retest = min(usual_retest(request.max_evals, request.goals), request.max_evals - 1)
    glance = 0 if data is None or chooses_retest else 2 if request.constraints else request.has_aux
    traits = _traits(_without_retest(request, retest or glance), objective, is_noisy)
    algorithm, recipe, picked_for, successor = _chosen(request, traits, past)
    if data is not None:
        algorithm = for_changing_data(algorithm, space)
    start = Start.checked(
        algorithm, request.key, space, request.x0, request.constraints, request.goals, recipe
    )
    functions = all_functions(objective, start.constraints)
    refuse_stateful(functions)
    warn_of_unread(functions, space, algorithm.batch_size(space))
    of_aux = {
        name: function
        for name, function in functions.items()
        if function is objective or function.reads_aux
    }
    aux = blank_outputs(of_aux, space, algorithm.batch_size(space))
    start = start._replace(outputs=(start.outputs or {}) | aux)
    algorithm = as_dtype(algorithm.with_noise() if is_noisy else algorithm, space.dtype)
    cost = algorithm.batch_size(space) * algorithm.batches_per_generation
    offset = past.offset(cost) if past else 0
    if chooses_retest:
        retest = _affordable_retest(request, algorithm, start, past)
    limit, reason = limits.step_limit(_without_retest(request, retest or glance), algorithm, offset)
    if chooses_retest and past and past.batches > limit * algorithm.batches_per_generation:
        retest = past.retest or retest  # the result is the saved one
    handed_over = sum(count for count, _ in past.earlier) if past else 0
    budget, keeps_all = max(limit - handed_over, 1) * cost, _keeps_all_trials(request, algorithm)
    few = _FEW_TRIALS // cost if space.size <= _FEW_GENES else 0
    rule = request.stop
    if request.goals is not None and rule is not None:
        rule = for_a_front(rule, _members(algorithm, start))
    other_endings = request.max_evals, request.target, request.stop
    heeds_verdict = request.generations is None or any(x is not None for x in other_endings)
    has_python = any(function.is_plain_python for function in functions.values())
    may_be_noisy = has_python and not is_noisy and request.retest is None
    seeks_an_answer = bool(retest) or data is not None or (chooses_retest and not request.goals)
    constraints = (function for name, function in functions.items() if name != "values")
    may_vary = any(
        function.reads_aux or function.noise or function.is_plain_python for function in constraints
    )
    may_vary &= not (start.constraints and start.constraints.first)
    keeps_trials = keeps_all or limit <= few
    if past is not None and "trials" not in request.record:
        keeps_trials &= past.has_trials
    devices, layouts = _placement(request, algorithm, start)
    plan = Plan(
        algorithm=as_dtype(_without_default(algorithm.with_budget(budget)), space.dtype),
        functions=functions,
        target=None if request.target is None else _target(request.target),
        stop=as_dtype(rule, jax.dtypes.canonicalize_dtype(float)),
        record=request.record,
        limit=limit,
        limit_reason=reason,
        heeds_verdict=heeds_verdict,
        checks_verdict=heeds_verdict and algorithm.can_search_again and not is_noisy,
        data=data if isinstance(data, Stacked) else None,
        takes_data=data is not None,
        is_noisy=is_noisy,
        retest=retest,
        seeks_an_answer=seeks_an_answer,
        averages_constraints=seeks_an_answer and may_vary,
        shares_noise=request.is_noisy and all(f.noise != "fresh" for f in functions.values()),
        checks_for_noise=may_be_noisy,
        glance=int(glance),
        sign=-1 if request.maximize else 1,
        devices=devices,
        layouts=layouts,
        keeps_trials=keeps_trials,
        few_trials=None if keeps_all or request.mesh is not None else few,
        check_every=accelerators.check_every(request, algorithm, functions),
    )
    limits.check_room_for_x0(plan, start)
    return Prepared(algorithm, plan, start, picked_for, successor)


def _chosen(
    request: Request, traits: Traits, past: Past | None
) -> tuple[Algorithm, Recipe | None, int | None, Recipe | None]:
    """The algorithm; and for a default its recipe, the budget of that, and any successor."""
    given, space = request.algorithm, request.space
    if given is not None and given.default is None:
        return given, None, None, None
    default = cast(choice.Default | None, given and given.default)
    if default is None:
        today, budget = choice.recipe_for(traits), traits.budget
    else:
        is_noticed = traits.is_noisy and not request.is_noisy
        found = {"reads_population": traits.reads_population, "is_noisy": is_noticed}
        today, budget = default.recipe_for(space, request.constraints, **found), default.budget
    recipe, successor = today, None
    picked_for: int | None = budget
    if past is not None and past.recipe is not None:
        recipe, picked_for = past.recipe, past.picked_for
        spent = past.batches * recipe.batch + past.offset(recipe.batch)
        has_grown = picked_for is not None and budget >= _OUTGROWN * picked_for
        # A limit on the steps, or a rule that is told the cost of one, would change its meaning.
        has_grown &= request.generations is None and not rules.is_a_limit(request.stop)
        has_grown &= traits.budget - spent >= _LEAST_STEPS * today.batch
        if (has_grown or past.has_noticed_noise) and choice.is_worth_a_change(recipe, today):
            successor = today
    if given and default and default.serves(given, recipe, space):
        return given, recipe, picked_for, successor
    return algorithm_of(recipe, space), recipe, picked_for, successor


def _without_default(algorithm: Algorithm) -> Algorithm:
    """A program would otherwise depend on the budget that `default_algorithm` was told."""
    return algorithm if algorithm.default is None else algorithm.replace(default=None)


def _placement(
    request: Request, algorithm: Algorithm, start: Start
) -> tuple[Devices | None, Layouts | None]:
    """The devices that share out the members, unless they have shares of the weights instead."""
    devices = Devices.of(request.mesh)
    if not meshes.is_split(start.space):
        return devices, None
    search = lambda start: first_state(algorithm, start, 1).search
    shapes = jax.eval_shape(functools.partial(meshes.with_auto_axes, search), start.detached())
    if shapes.batch.are_stored:
        return devices, None
    return None, None if is_transformed() else Layouts.of(start.space, shapes.candidates.groups)


def _members(algorithm: Algorithm, start: Start) -> int:
    """How many points a stopping rule gets to see."""
    own = lambda: algorithm.members(first_state(algorithm, start.detached(), 1).search)
    members = jax.eval_shape(own)
    return algorithm.batch_size(start.space) if members is None else members[0].shape[0]


def _affordable_retest(
    request: Request, algorithm: Algorithm, start: Start, past: Past | None
) -> int:
    """The usual retest, as far as `max_evals` has room beside the steps that must be taken."""
    batch = algorithm.batch_size(request.space)
    cost = batch * algorithm.batches_per_generation
    offset = past.offset(batch) if past else 0
    allowed = limits.step_limit(request, algorithm, offset)[0] * cost + offset
    if request.max_evals in (None, UNLIMITED):
        return usual_retest(allowed, request.goals)
    needed = max(1 if start.x0 is None else len(start.x0), past.batches * batch if past else 0)
    room = request.max_evals - -(-needed // cost) * cost - offset
    budget = request.max_evals if allowed + cost > request.max_evals else allowed
    retest = min(usual_retest(budget, request.goals), room)
    return retest if retest >= least_retest(request.goals) else 0


def _without_retest(request: Request, count: int) -> Request:
    """The request for the search alone, which leaves `count` of the evaluations to the answer."""
    if not count or request.max_evals in (None, UNLIMITED):
        return request
    if count >= request.max_evals:
        raise ValueError(
            f"{request.caller}: retest={count} is a part of max_evals={request.max_evals}, and "
            "leaves nothing for the search. Lower retest, or raise max_evals."
        )
    return request.replace(max_evals=request.max_evals - count)


def _traits(request: Request, objective: Objective, is_noisy: bool) -> Traits:
    functions = all_functions(objective, request.constraints)
    traits = Traits.of(
        request.space,
        request.max_evals,
        accelerators.parallel(request, functions),
        is_noisy=is_noisy,
        has_several_objectives=request.goals is not None,
        **Traits.of_constraints(request.constraints),
        counts_steps=request.generations is not None or rules.counts_steps(request.stop),
        reads_population=rules.reads_population(request.stop),
        expects_steady_gains=rules.expects_steady_gains(request.stop),
    )
    if request.algorithm is not None or not traits.depends_on_the_cost:
        return traits
    is_cheap = work(functions, request.space, traits.parallel) < MOST_CHEAP_WORK
    return dataclasses.replace(traits, is_cheap=is_cheap, is_costly=not is_cheap)


def _keeps_all_trials(request: Request, algorithm: Algorithm) -> bool:
    """Every evaluation is kept on request, and wherever that is cheap beside the evaluations."""
    if "trials" in request.record or algorithm.keeps_trials:
        return True
    return request.space.size <= _FEW_GENES and request.calls_host


def _target(value: Any) -> Target:
    if not is_traced(value) and (np.ndim(value) != 0 or np.isnan(float(value))):
        raise ValueError(f"minimize: target must be one number, got {value}.")
    return as_dtype(Target(value), jax.dtypes.canonicalize_dtype(float))
