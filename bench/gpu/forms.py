"""Each form for accelerators, beside the plain one

A whole step is timed with all forms for accelerators, and again with one of them in the CPU's form.
A form is named after the function that holds it, and earns its place if the ratio is above 1.
"""

import functools
from unittest import mock

import jax
import jax.numpy as jnp

import evojax_pop as ep
from bench.common import timing
from bench.gpu import portable
from bench.gpu.cases import BOX, bowls, stepping
from bench.gpu.cases import CASES as STEPS
from evojax_pop.run import accelerators

COLUMNS = "In", "With the form, ms", "Plain, ms", "Plain / form"
_FEW = ep.Box(-2, 2, shape=8)


def _volume(members):
    values = jnp.abs(jax.random.normal(jax.random.key(0), (members, 3)))
    return lambda: values, lambda own: own + 1e-9 * ep.indicators.hypervolume(own, jnp.full(3, 5))


_OTHER_STEPS = {
    "CMAES in 8 variables": stepping(ep.CMAES, space=_FEW),
    "CMAES in 100 variables": stepping(ep.CMAES, space=ep.Box(-2, 2, shape=100)),
    "GA with Roulette": stepping(lambda n: ep.GA(n, selection=ep.selection.Roulette())),
    "hypervolume": _volume,
}
# For each form: the step that has it, the members, and those for --small.
FORMS = {
    "sorting.ranks": ("CMAES", 4096, 128),
    "sorting._order_by_pairs": ("SHADE", 4096, 128),
    "sorting.places": ("GA with Roulette", 4096, 256),
    "linalg.weighted_moments": ("CMAES", 4096, 128),
    "linalg.small_matmul": ("CMAES in 8 variables", 16, 16),
    "linalg._bordered_cholesky": ("CMAES in 8 variables", 16, 16),
    "branching.without_waiting": ("CMAES in 100 variables", 6, 6),
    "growing_cmaes._moments": ("Restart of CMAES", 1024, 16),
    "indexing.in_blocks": ("Firefly", 8192, 8192),
    "niching.Clearing.winners": ("GA with Clearing", 1024, 32),
    "dominance.ranks": ("NSGA2, 2 objectives", 4096, 32),
    "dominance.is_leading": ("NSGA2, 2 objectives", 4096, 32),
    "hypervolume.thinned": ("NSGA2, 2 objectives", 4096, 32),
    "hypervolume.in_a_plane": ("NSGA2, 2 objectives", 4096, 32),
    "hypervolume.in_space": ("SMSEMOA, 3 objectives", 256, 32),
    "linalg.running_min": ("NSGA2, 2 objectives", 8192, 8192),
    "linalg.by_group": ("SMSEMOA, 3 objectives", 256, 32),
    "hypervolume.along_rays": ("SMSEMOA, 5 objectives", 256, 32),
    "hypervolume.exact": ("hypervolume", 1024, 32),
    "loops.short_scan": ("Surrogate", 32, 2),
    "linalg.solve_positive": ("Default", 1024, 128),
    "coding.Variables.distances": ("Surrogate", 32, 2),
    "coding.Variables.summed_gaps": ("Surrogate", 32, 2),
}


@functools.cache
def _program(step_name, members, steps, plain):
    """A call of so many steps with the form `plain` as on a CPU, and the forms that were met."""
    start, step = (_OTHER_STEPS.get(step_name) or STEPS[step_name].made)(members)
    scanned = lambda state: jax.lax.scan(lambda own, _: (step(own), None), state, length=steps)[0]
    state = start()
    # Some of the CPU's forms are otherwise offered only from JAX 0.12 on.
    with portable.forms(plain) as met, mock.patch("evojax_pop.kernels.loops.ARE_FUSED", True):
        program = timing.compile_program(scanned, state)[0]
    return functools.partial(program, state), met


def _cells(name, calls, steps, is_small):
    own, plain = (1e3 * seconds / steps for seconds in timing.race(calls, 0 if is_small else 1))
    return name, own, plain, plain / own


def _form(form, is_small):
    step_name, *sizes = FORMS[form]
    members, steps = sizes[is_small], 2 if is_small else 30
    (own, met), (plain, _) = (_program(step_name, members, steps, each) for each in (None, form))
    assert form in met, f"the step has only {sorted(met)}"
    return _cells(f"{step_name}, {members:,} members", [own, plain], steps, is_small)


def _check_every(is_small):
    steps, calls = 40 if is_small else 1000, []
    for interval in accelerators._CHECK_EVERY, 1:
        run = lambda key: (
            ep.minimize(bowls, BOX, ep.DE(1024), key=key, generations=steps, target=-1).fun
        )
        with mock.patch.object(accelerators, "_CHECK_EVERY", interval):
            calls.append(functools.partial(timing.compile_program(run, 0)[0], 0))
    return _cells("DE with a target, 1,024 members", calls, steps, is_small)


CASES = {"accelerators.check_every": _check_every} | {
    own: functools.partial(_form, own) for own in FORMS
}
