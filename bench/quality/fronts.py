"""The hypervolume of fronts after 20,000 evaluations, beside pymoo's.

    python -m bench.quality.fronts tuned re biobj constrained
    python -m bench.quality.fronts zdt1 dtlz2 --sides NSGA2 pymoo-NSGA2
    python -m bench.quality.fronts re --evals 100 --sides default Sampler optuna-TPE optuna-NSGAII

moocore scores at most 100 feasible points of each run. The objectives are scaled to the range of
the front of all runs together, with COCO's own nadir for its problems, and the reference is 1.1.
Each cell is the median over the seeds, as a share of the best median among the peers'.
"""

import argparse
import itertools
import pickle
import warnings
from pathlib import Path

import moocore
import numpy as np

from bench.common import front_problems, timing

EVALS, SIZE = 20_000, 100
USUAL_SIDES = "default", "pymoo-NSGA2", "pymoo-NSGA3", "pymoo-SMSEMOA"


def by_pymoo(name, problem, seed):
    from pymoo.algorithms.moo import moead, nsga2, nsga3, sms
    from pymoo.optimize import minimize
    from pymoo.util.ref_dirs import get_reference_directions

    def directions():
        if problem.n_obj > 3:
            return _energy_directions(problem.n_obj)
        parts = {2: SIZE - 1, 3: 12}[problem.n_obj]
        return get_reference_directions("das-dennis", problem.n_obj, n_partitions=parts)

    algorithm = {
        "NSGA2": lambda: nsga2.NSGA2(SIZE),
        "NSGA3": lambda: nsga3.NSGA3(directions(), pop_size=SIZE),
        "SMSEMOA": lambda: sms.SMSEMOA(SIZE),
        "MOEAD": lambda: moead.MOEAD(directions()),
    }[name]()
    population = minimize(problem, algorithm, ("n_eval", problem.evals), seed=seed).pop
    return population.get("F")[population.get("CV")[:, 0] <= 0]


def _energy_directions(objectives, known={}):  # noqa: B006
    from pymoo.util.ref_dirs import get_reference_directions

    if objectives not in known:
        known[objectives] = get_reference_directions("energy", objectives, SIZE, seed=1)
    return known[objectives]


def by_us(algorithm, problem, seed):
    """The front, and the feasible members of the last population."""
    import evojax_pop as ep

    part = lambda name: ep.on_host(
        ep.batched(lambda xs: problem.evaluate(xs, return_values_of=[name]))
    )
    limits = ep.Constraints(part("G")) if problem.n_ieq_constr else None
    space = ep.Box(problem.xl.astype(float), problem.xu.astype(float))
    options = {"max_evals": problem.evals, "constraints": limits, "objectives": problem.n_obj}
    front = ep.pareto(part("F"), space, algorithm, key=seed, size=SIZE, **options)
    members = front.state.search.memory.fitness
    is_feasible = members.violation == 0 if limits else slice(None)
    return front.fun[front.violation == 0], members.objectives[is_feasible]


def by_optuna(name, problem, seed):
    import optuna

    from evojax_pop.integrations.optuna import Sampler

    def objective(trial):
        ends = enumerate(zip(problem.xl, problem.xu, strict=True))
        return problem.evaluate(
            np.array([trial.suggest_float(f"x{i}", *own) for i, own in ends])
        ).tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = (getattr(optuna.samplers, f"{name}Sampler") if name else Sampler)(seed=seed)
    study = optuna.create_study(sampler=sampler, directions=["minimize"] * problem.n_obj)
    study.optimize(objective, problem.evals)
    return np.array([trial.values for trial in study.best_trials])


def is_a_peer(side):
    return side.startswith(("pymoo-", "optuna-"))


def front_of(side, problem, seed):
    if side == "Sampler" or side.startswith("optuna-"):
        return by_optuna(side.partition("-")[2], problem, seed)
    if side.startswith("pymoo-"):
        return by_pymoo(side.removeprefix("pymoo-"), problem, seed)
    import evojax_pop as ep

    name, _, part = side.partition("-")  # "NSGA2-population" leaves the archive out
    return by_us(None if name == "default" else getattr(ep, name)(), problem, seed)[bool(part)]


def fronts(side, name, seeds, cache, evals=EVALS):
    """One for each seed. A `cache` folder keeps the peers', which do not change."""
    found, problem = [], front_problems.named(name)
    problem.evals = evals
    if side == "pymoo-SMSEMOA" and problem.n_obj > 4:  # its exact volumes take minutes a run
        return []
    for seed in range(seeds):
        path = cache and is_a_peer(side) and cache / f"{side}-{name}-{seed}.pickle"
        is_kept = path and path.exists()
        found.append(pickle.loads(path.read_bytes()) if is_kept else front_of(side, problem, seed))
        if path and not is_kept:
            path.write_bytes(pickle.dumps(found[-1]))
    return found


def volumes(name, by_side):
    """Each run's hypervolume."""
    best = moocore.filter_dominated(np.concatenate(list(itertools.chain(*by_side.values()))))
    if not len(best):
        return {side: np.zeros(len(own)) for side, own in by_side.items()}
    ideal, nadir = best.min(axis=0), _nadir(name, best)
    score = moocore.hypervolume if len(ideal) <= 6 else moocore.hv_approx

    def volume(values):
        scaled = (values - ideal) / np.where(nadir > ideal, nadir - ideal, 1)
        inside = scaled[(scaled < 1.1).all(axis=1)]
        return score(inside, ref=np.full(len(ideal), 1.1)) if len(inside) else 0.0

    return {side: np.array(list(map(volume, own))) for side, own in by_side.items()}


def _nadir(name, best):
    """The true one, where the problem has points far from the front that nothing dominates."""
    if name.startswith("dtlz") and name[4] in "123456":
        corner = {"1": 0.5, "5": [0.5**0.5] * 2 + [1], "6": [0.5**0.5] * 2 + [1]}.get(name[4], 1.0)
        return np.broadcast_to(corner, best.shape[1])
    return front_problems.named(name).nadir if name.startswith("biobj") else best.max(axis=0)


def print_shares(name, scores, best, sides):
    """Each side's median and range as shares of `best`. It returns the first side's median."""
    share = lambda volume: volume / best if best else np.inf if volume else 1.0
    cell = lambda own: "{1:.4f} ({0:.3f} to {2:.3f})".format(
        *map(share, np.quantile(own, (0, 0.5, 1)))
    )
    timing.print_row(name, *(cell(scores[side]) if side in scores else "" for side in sides))
    return share(np.median(scores.get(sides[0], [0])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="+")
    parser.add_argument("--sides", nargs="+", default=USUAL_SIDES)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--evals", type=int, default=EVALS)
    parser.add_argument("--cache", type=Path, help="a folder for the peers' runs at one budget")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(timing.machine(), timing.version("pymoo"))
    for suite in options.problems:
        timing.print_header(suite, *options.sides)
        shares = []
        for name in front_problems.SUITES.get(suite, [suite]):
            found = {
                side: fronts(side, name, options.seeds, options.cache, options.evals)
                for side in options.sides
            }
            scores = {side: own for side, own in volumes(name, found).items() if len(own)}
            best = max(np.median(own) for side, own in scores.items() if is_a_peer(side))
            shares.append(print_shares(name, scores, best, options.sides))
        wins, median, least = np.sum(np.array(shares) >= 1), np.median(shares), min(shares)
        print(f"\n{options.sides[0]}: at least 1 on {wins} of {len(shares)}", end="; ")
        print(f"median {median:.4f}, least {least:.4f}.")


if __name__ == "__main__":
    main()
