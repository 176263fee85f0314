"""Problems with several objectives, as pymoo's `Problem`, so that all sides call one code."""

import functools

import numpy as np
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

# The default's settings were chosen on TUNED, and the surrogate's on SMALL. CONSTRAINED showed the
# need for infeasible members, so FRESH was added, and nothing is tuned on it.
TUNED = [f"zdt{n}" for n in (1, 2, 3, 4, 6)] + [f"dtlz{n}" for n in range(1, 8)]
TUNED += ["dtlz2-5", "dtlz1-5", "zdt1-rotated", "dtlz2-rotated", "c2dtlz2", "c3dtlz4"]
RE = [f"RE{n}" for n in (21, 22, 23, 24, 25, 31, 32, 33, 34, 35, 36, 37, 41, 42, 61, 91)]
BIOBJ = [f"biobj-{n}" for n in range(1, 56, 3)]
CONSTRAINED = ["bnh", "osy", "tnk", "truss2d", "welded_beam", "carside"]
CONSTRAINED += ["ctp2", "ctp6", "mw1", "mw3", "mw5", "mw7", "mw11", "mw14"]
FRESH = ["mw2", "mw6", "mw9", "mw12", "ctp4", "ctp8", "wfg1-2", "wfg9-3"]
SMALL = [f"{name}-small" for name in ("zdt1", "zdt2", "zdt3", "zdt6", "dtlz2", "dtlz5", "dtlz7")]
SUITES = {
    "small": SMALL,
    "fresh": FRESH,
    "tuned": TUNED,
    "re": RE,
    "biobj": BIOBJ,
    "constrained": CONSTRAINED,
}


class ByRows(Problem):
    def __init__(self, function, objectives, lower, upper):
        ends = {"xl": np.array(lower, float), "xu": np.array(upper, float)}
        super().__init__(n_var=len(lower), n_obj=objectives, **ends)
        self.function = function

    def _evaluate(self, xs, out, *_, **__):
        out["F"] = np.array([self.function(x) for x in xs], float)

    def __deepcopy__(self, _):
        return self


class Rotated(Problem):
    """The variables that measure the distance from the front, turned and scaled by up to 30."""

    def __init__(self, name):
        self.plain, self.is_zdt = get_problem(name, n_var=12), name.startswith("zdt")
        super().__init__(n_var=12, n_obj=self.plain.n_obj, xl=0.0, xu=1.0)
        self.first = self.n_obj - 1
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0][:, self.first :]
        self.turn = turn * np.geomspace(1, 30, 12 - self.first) / 3

    def _evaluate(self, xs, out, *_, **__):
        offsets = (xs - 0.45) @ self.turn
        others = offsets**2 if self.is_zdt else 0.5 + offsets
        position = np.clip(2 * xs[:, : self.first] - 0.5, 0, 1)
        out["F"] = self.plain.evaluate(np.hstack([position, others]))


def _real_world(name):
    from jmetal.problem.multiobjective import re

    problem = getattr(re, name)()
    solution = problem.create_solution()

    def values(x):
        solution.variables = list(x)
        with np.errstate(all="ignore"):
            found = np.array(problem.evaluate(solution).objectives, float)
        return np.where(np.isfinite(found), found, 1e30)  # pymoo takes no NaN

    return ByRows(values, problem.number_of_objectives(), problem.lower_bound, problem.upper_bound)


@functools.cache
def _coco_suite():
    import cocoex

    return cocoex.Suite("bbob-biobj", "instances:1", "dimensions:10")


def named(name):
    if name.startswith("RE"):
        return _real_world(name)
    family, _, variant = name.partition("-")
    if family == "biobj":
        function = _coco_suite().get_problem(int(variant) - 1)
        problem = ByRows(function, 2, [-5] * 10, [5] * 10)
        problem.nadir = np.array(function.largest_fvalues_of_interest)
        return problem
    if variant == "rotated":
        return Rotated(family)
    if variant == "small":
        return get_problem(family, n_var=6, **({"n_obj": 3} if "dtlz" in family else {}))
    if family.startswith("wfg"):
        return get_problem(family, n_var=12, n_obj=int(variant))
    if "dtlz" in family:
        objectives = int(variant or 3)
        distance = {"dtlz1": 5, "dtlz7": 20, "c3dtlz4": 5}.get(family, 10)
        return get_problem(family, n_var=objectives - 1 + distance, n_obj=objectives)
    return get_problem(name)
