"""The runs of one algorithm on one problem: side by side in chunks, or else one by one."""

import concurrent.futures
import contextvars
import dataclasses
import functools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import loky
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import all_functions
from evojax_pop.core.evaluation.objective import Objective, scalar_values
from evojax_pop.core.evaluation.traced_calls import at_one_point
from evojax_pop.core.start import Start, searched_space
from evojax_pop.kernels import random
from evojax_pop.run.data import is_stacked
from evojax_pop.run.loops import compiled_loop, steps
from evojax_pop.run.loops.device_steps import CHUNK_SECONDS
from evojax_pop.run.loops.plan import Plan, Run
from evojax_pop.run.planning import prepared
from evojax_pop.run.request import usual_retest
from evojax_pop.run.results.result import History, flat_trials
from evojax_pop.run.resuming import digest_of_data
from evojax_pop.run.sharding import Devices
from evojax_pop.run.solve import data_of, in_its_precision, solve
from evojax_pop.storage.identity import Identity, Text
from evojax_pop.study.tally import Outcomes, Tally
from evojax_pop.study.tasks import Task
from evojax_pop.support import digests
from evojax_pop.support.hosts import Hosts, to_host
from evojax_pop.support.pools import inheritance, remote
from evojax_pop.support.programs import Program
from evojax_pop.wrappers.restart import Restart


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Under `vmap`, each lane pays for every branch that any takes. A CPU is faster in turn."""

    devices: Devices | None
    go_in_turn: bool

    @classmethod
    def of(cls, algorithm: Algorithm | None, mesh: Any) -> "Lanes":
        """Those that suit this algorithm."""
        branches = algorithm is None or bool(algorithm.default) or isinstance(algorithm, Restart)
        return cls(Devices.of(mesh), branches and jax.default_backend() == "cpu")

    def groups(self, seeds: Sequence[int]) -> np.ndarray:
        """A row of seeds for each thread. The last row is filled up with repeats."""
        has_threads = self.go_in_turn and self.devices is None
        size = -(-len(seeds) // (loky.cpu_count() if has_threads else 1))
        return np.resize(seeds, (-(-len(seeds) // size), size))

    def map(self, one_lane: Callable[[Any, Any], Any], shared: Any, rows: Any) -> Any:
        """`one_lane(shared, row)` for each row, in traced code."""
        in_turn = lambda shared, rows: lax.map(lambda row: one_lane(shared, row), rows)
        mapped = in_turn if self.go_in_turn else jax.vmap(one_lane, (None, 0))
        return (mapped if self.devices is None else self.devices.spread(mapped))(shared, rows)


def at_once(program: Callable[[Any], Any], groups: list[Any]) -> list[Any]:
    """The program for each group, on a thread each. It should have been compiled."""
    if len(groups) == 1:
        return [program(groups[0])]
    settings, context = inheritance.unusual_settings(), contextvars.copy_context()

    def finished(group: Any) -> Any:
        with remote.configured(settings):
            return jax.block_until_ready(context.copy().run(program, group))

    with concurrent.futures.ThreadPoolExecutor(len(groups)) as threads:
        return list(threads.map(finished, groups))


_MOST_VALUES = 2**18  # in one chunk of all lanes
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
    begin = lambda pair, key: steps.begin(pair[0], pair[1]._replace(key=key))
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
            _, plan, start, *_ = prepared(request, request.objective, data)
            _check(plan, start)
        self.cost = plan.algorithm.batch_size(start.space) * plan.algorithm.batches_per_generation
        self.limit, self.start = plan.limit, start.detached()
        functions = plan.functions | ({"values": shared} if shared else {})
        self.plan = plan.replace(functions=functions, limit=0, keeps_trials=True, few_trials=None)

    def _tally(self, runs: int, is_noisy: bool) -> Tally:
        return Tally(runs, self.request.max_evals, self.task.least, self.task.precision, is_noisy)

    def identity(self) -> Identity:
        """What tells its runs from those of another cell."""
        request, task, limits = self.request, self.task, self.start.constraints
        names = "algorithm", "space", "max_evals", "maximize", "retest", "parallel", "stop"
        settings = {name: vars(request)[name] for name in names}
        if task.is_noisy and request.retest is None:  # files hold the number
            settings["retest"] = usual_retest(request.max_evals, None)
        settings |= {"constraints": limits, "optimum": task.least, "precision": task.precision}
        settings["floats"] = jax.dtypes.canonicalize_dtype(float).name
        held: dict[str, Any] = {
            "args": (request.args, request.constraints.args if request.constraints else ())
        }
        held |= {"data": None if self.plan.data is None else request.data, "x0": request.x0}
        held |= {"function": task.fingerprint}
        settings |= {
            k: Text(f"one with digest {digests.digest(value)}") for k, value in held.items()
        }
        functions = all_functions(request.objective, request.constraints)
        listed = digest_of_data(request.data, None) if self.plan.data is None else {}
        callables = {name: function.fun for name, function in functions.items()}
        return Identity(settings, request.space, callables, lambda: listed)

    def outcomes(
        self, seeds: list[int], size: int | None, mesh: Mesh | None
    ) -> Iterator[tuple[float, dict[int, Outcomes]]]:
        """Now and then: how many runs' worth is under way, and by seed those that have just ended.

        At most `size` run at a time, in equal parts, so that one program serves.
        """
        most = 1 if self.needs_python else size or len(seeds)
        size = -(-len(seeds) // -(-len(seeds) // most)) if seeds else 1
        for first in range(0, len(seeds), size):
            part = seeds[first : first + size]
            if self.needs_python:
                found = self._alone(part[0])
            else:
                found = yield from self._side_by_side(
                    np.resize(part, size).tolist(), mesh, len(part)
                )
            yield 0, dict(zip(part, map(Outcomes, *found), strict=False))

    def _alone(self, seed: int) -> Outcomes:
        result = solve(self.request.replace(key=seed, record="trials"))
        tally = self._tally(1, result.history.is_noisy)  # which the run may have noticed
        trials = flat_trials(result.state, _values_alone(result.history).trials)
        tally.add(0, self.task.sign * trials["values"], trials["violation"])
        stderr = np.nan if result.stderr is None else result.stderr
        value = self.task.sign * result.fun
        return tally.outcomes([value], [result.violation], [result.nfev], stderr)

    def _side_by_side(
        self, seeds: Sequence[int], mesh: Mesh | None, wanted: int
    ) -> Generator[Any, None, Outcomes]:
        plan, lanes, hosts = self.plan, Lanes.of(self.request.algorithm, mesh), Hosts.of(mesh)
        groups, sign = lanes.groups(seeds), self.task.sign
        tally = self._tally(groups.size, self.task.is_noisy)
        bare = plan.replace(functions={}, data=None), self.start
        keys = lambda group: np.stack([np.asarray(random.key_words(s)) for s in group.tolist()])
        runs = [_begin(bare, keys(group), lanes=lanes) for group in groups]
        capacity = (
            max(_MOST_VALUES // (groups.size * self.cost) // plan.check_every, 1) * plan.check_every
        )
        advance = functools.partial(_advance.bound(plan), capacity=capacity, lanes=lanes)
        advance(runs[0], np.int32(0))  # which compiles
        taken, length = 0, plan.check_every
        while taken < self.limit and not _joined([run.status for run in runs]).all():
            started, count = time.monotonic(), min(length, capacity, self.limit - taken)
            chunk = lambda run, count=count: advance(run, np.int32(count))
            runs, histories = map(list, zip(*at_once(chunk, runs), strict=True))
            spent = _joined([run.state.batches for run in runs]).astype(np.int64)
            spent *= self.cost // plan.algorithm.batches_per_generation
            trials = _joined([history.trials for history in histories])
            for lane, new in enumerate(spent - tally.spent):
                of_lane = jax.tree.map(lambda rows, i=lane, n=new: rows[i].ravel()[:n], trials)
                tally.add(lane, sign * of_lane["values"], of_lane["violation"])
            taken += count
            yield wanted * min(taken / self.limit, 0.999), {}
            fitting = int(count * CHUNK_SECONDS / (time.monotonic() - started + 1e-9))
            length = hosts.agreed(max(min(fitting, 16 * count), plan.check_every))
        if not plan.seeks_an_answer:
            best = [run.state.best for run in runs]
            value, violation = _joined([(each.value, each.violation) for each in best])
            return tally.outcomes(
                value, 0 * tally.spent if violation is None else violation, tally.spent
            )
        fun, violation, retested, stderr = _joined(
            [_answer(plan, run, lanes=lanes) for run in runs]
        )
        return tally.outcomes(sign * fun, violation, tally.spent + retested, stderr)


def _joined(groups: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *to_host(groups))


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
