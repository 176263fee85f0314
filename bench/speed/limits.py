"""Time and memory against the work done and against the limit: python -m bench.speed.limits

Each row runs in a process of its own, and its time is that of a second call, without compiling.
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import time

import evojax_pop as ep
from bench.common import timing


def measured(name, limits):
    problem, algorithm = ep.problems.sphere(10).shifted(1), getattr(ep, name)()
    options = dict(limits)
    if "work" in options:  # the limit is far off, and a rule ends the run
        work = options.pop("work")
        options["stop"] = lambda state: state.nfev >= work
        algorithm = ep.Restart(algorithm, "plain") if name == "CMAES" else algorithm
    for _ in range(2):
        started = time.perf_counter()
        nfev = int(ep.minimize(problem, problem.space, algorithm, **options).nfev)
        seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return nfev, seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


if __name__ == "__main__":
    rows = [("CMAES", {"target": 1e-4, "max_evals": limit}) for limit in (2000, 10**12)]
    for name in ("DE", "CMAES"):
        rows += [(name, {"work": 10**power, "max_evals": 10**12}) for power in (5, 6, 7)]
    print(timing.machine())
    timing.print_header(
        "Algorithm", "Limit", "Evaluations", "Seconds", "ns each", "Peak memory, MB"
    )
    for name, limits in rows:
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as new:
            nfev, seconds, megabytes = new.submit(measured, name, limits).result()
        limit = f"{limits['max_evals']:.0e}"
        timing.print_row(name, limit, f"{nfev:,}", seconds, 1e9 * seconds / nfev, megabytes)
