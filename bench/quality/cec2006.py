"""The 24 constrained problems of CEC 2006, as pymoo has them: python -m bench.quality.cec2006

A run is solved if it finds a feasible point within 1e-4 of the best known value, in float64 and
500,000 evaluations. Equalities have a tolerance of 1e-4.
"""

import argparse
import functools
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.problems import get_problem
from pymoo.problems.single import g

import evojax_pop as ep

# From the competition's report (Liang et al., 2006). No feasible point of g20 is known.
BEST_KNOWN = [
    *(-15.0, -0.8036191042, -1.0005001, -30665.5386717834, 5126.4967140071, -6961.8138755802),
    *(24.3062090681, -0.0958250415, 680.6300573745, 7049.2480205286, 0.7499, -1.0),
    *(0.053941514, -47.7648884595, 961.7150222899, -1.9051552586, 8853.5396748064, -0.8660254038),
    *(32.6555929502, 0.2049794002, 193.72451007, 236.430975504, -400.0551, -5.5080132716),
]


def without_derivatives(function):
    """A JAX function that can only be differentiated by finite differences, as a host's."""

    def refuse(*_):
        raise NotImplementedError

    hidden = jax.custom_jvp(function)
    hidden.defjvp(refuse)
    return lambda x: hidden(x)


@functools.cache
def problem(number, differences=False):
    """The objective, the space and the constraints, from pymoo's own code run on JAX arrays."""
    theirs = get_problem(f"g{number}")

    def part(name):
        def outputs(x):
            found = {}
            with mock.patch.object(g, "anp", jnp):
                theirs._evaluate(x[None], found)
            return jnp.ravel(jnp.asarray(found[name]))

        return without_derivatives(outputs) if differences else outputs

    limits = ep.Constraints(
        part("G") if theirs.n_ieq_constr else None, part("H") if theirs.n_eq_constr else None
    )
    return part("F"), ep.Box(theirs.xl, theirs.xu), limits


def runs(number, seeds, differences=False, max_evals=500_000):
    fun, space, limits = problem(number, differences)
    options = {"max_evals": max_evals, "target": BEST_KNOWN[number - 1] + 1e-4}
    return [ep.minimize(fun, space, key=s, constraints=limits, **options) for s in seeds]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, nargs="+", default=range(1, 25))
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--max-evals", type=int, default=500_000)
    parser.add_argument("--differences", action="store_true", help="hide JAX's derivatives")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, reliable = range(options.first_seed, options.first_seed + options.seeds), 0
    for number in options.problems:
        started = time.monotonic()
        results = runs(number, seeds, options.differences, max_evals=options.max_evals)
        solved = sum(bool(result.success) for result in results)
        reliable += solved >= 0.9 * len(seeds)
        feasible = [float(each.fun) for each in results if each.violation == 0]
        gap = np.median(feasible) - BEST_KNOWN[number - 1] if feasible else np.nan
        print(
            f"g{number:02}: {solved} solved, {len(feasible)} feasible, median gap {gap:.1e}, "
            f"median {np.median([each.nfev for each in results]):.0f} evaluations, "
            f"{time.monotonic() - started:.0f} s",
            flush=True,
        )
        jax.clear_caches()
    print(f"{reliable} of {len(options.problems)} solved in at least 9 of 10 seeds")


if __name__ == "__main__":
    main()
