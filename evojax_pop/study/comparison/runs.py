"""The runs of one algorithm on one problem: side by side in stretches, or else one by one."""

import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from evojax_pop.core.evaluation.objective import Objective, scalar_values
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.start import Start, searched_space
from evojax_pop.kernels import draws
from evojax_pop.run.data import is_stacked
from evojax_pop.run.hosts import Hosts
from evojax_pop.run.loops import compiled_loop, steps
from evojax_pop.run.loops.device_steps import STRETCH_SECONDS
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.planning import prepared
from evojax_pop.run.results.result import History
from evojax_pop.run.sharding import to_host
from evojax_pop.run.solve import data_of, in_its_precision, solve
from evojax_pop.study.comparison.lanes import Lanes, at_once
from evojax_pop.study.comparison.tally import Outcomes, Tally
from evojax_pop.study.comparison.tasks import Task
from evojax_pop.support.programs import Program

_MOST_VALUES = 2**18  # in one stretch of all lanes
_MOST_BRANCHES = 32


class _Switch(tuple[Callable[[Any], Any], ...]):
    """Several objectives as one, so that an algorithm compiles once for all of them."""

    def __call__(self, x: Any, index: Array) -> Array:
        branch = lambda f: lambda: jnp.asarray(f(x)).astype(float).reshape(())
        return lax.switch(index, list(map(branch, self)))


def shared_objectives(tasks: dict[str, Task]) -> dict[str, Objective]:
    """For plain functions whose spaces have one form, objectives that differ only in an index."""
    groups: dict[Any, list[str]] = {}
    for name, (request, *_) in tasks.items():
        extras = request.args, request.has_aux, request.is_noisy, request.constraints
        if not (isinstance(request.fun, Objective) or any(extras) or request.space.is_static):
            leaves, structure = jax.tree.flatten(request.space)
            groups.setdefault((structure, *map(np.shape, leaves)), []).append(name)
    found: dict[str, Objective] = {}
    for names in (names for names in groups.values() if len(names) > 1):
        for first in range(0, len(names), _MOST_BRANCHES):
            part = names[first : first + _MOST_BRANCHES]
            switch = Objective(_Switch(tasks[name].request.fun for name in part))
            found |= {name: switch.with_args((np.int32(i),)) for i, name in enumerate(part)}
    return found


def _begun(holder: tuple[Plan, Start], keys: Array, lanes: Lanes) -> Run:
    begin = lambda own, key: steps.begin(own[0], own[1]._replace(key=key))
    return lanes.map(begin, holder, keys)


def _values_alone(entry: History) -> History:
    return History(None, None, trials=entry.trials | {"genomes": None})


def _advanced(plan: Plan, runs: Run, count: Any, capacity: int, lanes: Lanes) -> Any:
    def advance(shared: tuple[Plan, Any], run: Run) -> Any:
        return compiled_loop.run_while(shared[0], run, shared[1], capacity, keep=_values_alone)

    return lanes.map(advance, (plan, count), runs)


def _answers(plan: Plan, runs: Run, lanes: Lanes) -> Any:
    def answer(plan: Plan, run: Run) -> Any:
        assert run.estimate is not None  # which stands for the history if there is no retest
        result = compiled_loop.result_of(plan, run, History(None, run.estimate[None]))
        stderr = jnp.nan * result.fun if result.stderr is None else result.stderr
        return result.fun, result.violation, result.answer.nfev, stderr

    return lanes.map(answer, plan, runs)


_begin, _answer = Program(_begun, "lanes"), Program(_answers, "lanes")
_advance = Program(_advanced, "capacity", "lanes")


class Cell:
    """An algorithm on a problem. Making one refuses a pair that does not suit."""

    def __init__(self, task: Task, algorithm: Any, shared: Objective | None) -> None:
        space = searched_space(task.request.space, algorithm)
        self.task, self.request = task, task.request.replace(algorithm=algorithm, space=space)
        data = self.request.data
        self.needs_python = self.request.calls_host or not (data is None or is_stacked(data))
        with in_its_precision(self.request) as request:
            data = data_of(request, is_traced=not self.needs_python)
            _, plan, start = prepared(request, request.objective, data)
            _check(plan, start)
        self.cost = plan.algorithm.batch_size(start.space) * plan.algorithm.batches_per_generation
        self.limit, self.start = plan.limit, start.detached()
        functions = plan.functions | ({"values": shared} if shared else {})
        self.plan = plan.replace(functions=functions, limit=0, keeps_trials=True, few_trials=None)

    def _tally(self, runs: int, is_noisy: bool) -> Tally:
        return Tally(runs, self.request.max_evals, self.task.least, self.task.precision, is_noisy)

    def outcomes(
        self, seeds: list[int], size: int | None, mesh: Any, report: Callable[[float], None]
    ) -> Iterator[tuple[list[int], Outcomes]]:
        """Those of at most `size` seeds at a time. `report` is told their part's share so far."""
        most = 1 if self.needs_python else size or len(seeds)
        size = -(-len(seeds) // -(-len(seeds) // most))  # equal parts, so that one program serves
        for first in range(0, len(seeds), size):
            part = seeds[first : first + size]
            if self.needs_python:
                yield part, self._alone(part[0])
                continue
            tell = lambda share, part=part: report(share * len(part))
            found = self._side_by_side(np.resize(part, size).tolist(), mesh, tell)
            yield part, Outcomes(*(rows[: len(part)] for rows in found))

    def _alone(self, seed: int) -> Outcomes:
        result = solve(self.request.replace(key=seed, record="trials"))
        tally = self._tally(1, result.history.is_noisy)  # which the run may have noticed
        trials = jax.tree.map(np.ravel, to_host(_values_alone(result.history).trials))
        tally.add(0, self.task.sign * trials["values"], trials["violation"])
        stderr = np.nan if result.stderr is None else result.stderr
        value = self.task.sign * result.fun
        return tally.outcomes([value], [result.violation], [result.nfev], stderr)

    def _side_by_side(self, seeds: Sequence[int], mesh: Any, report: Any) -> Outcomes:
        plan, lanes, hosts = self.plan, Lanes.of(self.request.algorithm, mesh), Hosts.of(mesh)
        groups, sign = lanes.groups(seeds), self.task.sign
        tally = self._tally(groups.size, self.task.is_noisy)
        bare = plan.replace(functions={}, data=None), self.start
        keys = lambda group: np.stack([np.asarray(draws.key_words(s)) for s in group.tolist()])
        runs = [_begin(bare, keys(group), lanes=lanes) for group in groups]
        capacity = max(_MOST_VALUES // (groups.size * self.cost) // plan.stride, 1) * plan.stride
        advance = functools.partial(_advance.bound(plan), capacity=capacity, lanes=lanes)
        advance(runs[0], np.int32(0))  # which compiles
        taken, length = 0, plan.stride
        while taken < self.limit and not _joined([own.status for own in runs]).all():
            started, count = time.monotonic(), min(length, capacity, self.limit - taken)
            stretch = lambda own, count=count: advance(own, np.int32(count))
            runs, histories = map(list, zip(*at_once(stretch, runs), strict=True))
            spent = _joined([own.state.batches for own in runs]).astype(np.int64)
            spent *= self.cost // plan.algorithm.batches_per_generation
            trials = _joined([own.trials for own in histories])
            for lane, new in enumerate(spent - tally.spent):
                own = jax.tree.map(lambda rows, i=lane, n=new: rows[i].ravel()[:n], trials)
                tally.add(lane, sign * own["values"], own["violation"])
            taken += count
            report(taken / self.limit)
            fitting = int(count * STRETCH_SECONDS / (time.monotonic() - started + 1e-9))
            length = hosts.agreed(max(min(fitting, 16 * count), plan.stride))
        if not plan.seeks_an_answer:
            best = [own.state.best for own in runs]
            value, violation = _joined([(own.value, own.violation) for own in best])
            return tally.outcomes(
                value, 0 * tally.spent if violation is None else violation, tally.spent
            )
        fun, violation, retested, stderr = _joined(
            [_answer(plan, own, lanes=lanes) for own in runs]
        )
        return tally.outcomes(sign * fun, violation, tally.spent + retested, stderr)


def _joined(groups: list[Any]) -> Any:
    return jax.tree.map(lambda *own: np.concatenate(own), *to_host(groups))


def _check(plan: Plan, start: Start) -> None:
    """What would otherwise fail only in the first step."""
    objective, space = plan.functions["values"], start.space
    if objective.host and plan.algorithm.needs_gradient:
        raise TypeError("the algorithm follows gradients, which an on_host function has none of.")
    if not objective.host and not objective.is_batched:

        def value() -> Any:
            found = at_one_point(objective, space, space.sample(0, 1)[0], 1)
            return scalar_values(found[0] if objective.has_aux else found, 1)

        jax.eval_shape(value)
