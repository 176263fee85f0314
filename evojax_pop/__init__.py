"""Population-based optimizers on JAX. Start with `minimize`."""

from evojax_pop import indicators, plot, problems
from evojax_pop.algorithms.annealing.annealing import Annealing
from evojax_pop.algorithms.cma.cmaes import CMAES, SepCMAES
from evojax_pop.algorithms.cma.lmmaes import LMMAES
from evojax_pop.algorithms.differential.de import DE
from evojax_pop.algorithms.differential.shade import LSHADE, SHADE
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.gradient.low_rank_es import LowRankES
from evojax_pop.algorithms.gradient.mirrored import PGPE, OpenES
from evojax_pop.algorithms.gradient.snes import SNES
from evojax_pop.algorithms.pareto.moead import MOEAD
from evojax_pop.algorithms.pareto.nsga2 import NSGA2, SMSEMOA
from evojax_pop.algorithms.pareto.nsga3 import NSGA3
from evojax_pop.algorithms.strategies import ES, OnePlusOneES
from evojax_pop.algorithms.surrogate.surrogate import Surrogate
from evojax_pop.algorithms.swarms import PSO, Cuckoo, Firefly
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.host.workers import on_host
from evojax_pop.core.evaluation.objective import batched, chunked, stochastic
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.fronts.front import Front
from evojax_pop.core.state import State
from evojax_pop.core.status import Status
from evojax_pop.default.choice import default_algorithm
from evojax_pop.integrations.scipy import scipy_method
from evojax_pop.operators import (
    crossover,
    initialization,
    mutation,
    niching,
    replacement,
    selection,
)
from evojax_pop.run.minimize import maximize, minimize
from evojax_pop.run.pareto import pareto
from evojax_pop.run.results.pareto_result import ParetoResult
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.stopping import rules as stop
from evojax_pop.spaces.binary import Binary, Bits
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.choice import Choice
from evojax_pop.spaces.integer import Integer
from evojax_pop.spaces.one_of import OneOf
from evojax_pop.spaces.permutation import Permutation
from evojax_pop.spaces.simplex import Simplex
from evojax_pop.spaces.unbounded import Unbounded
from evojax_pop.storage.files import CheckpointError
from evojax_pop.storage.migrations.pickles import forward_old_names as _forward_old_names
from evojax_pop.storage.states import load, save
from evojax_pop.study.compare import compare
from evojax_pop.study.result import Study
from evojax_pop.study.sweep import Sweep, sweep
from evojax_pop.support.structs import static
from evojax_pop.tuning.halving import Halving
from evojax_pop.tuning.pbt import PBT
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.tune import tune
from evojax_pop.wrappers.islands import Islands
from evojax_pop.wrappers.memetic import Memetic
from evojax_pop.wrappers.restart import Restart

_forward_old_names()

__version__ = "0.3.0"

__all__ = [
    "CMAES",
    "DE",
    "ES",
    "GA",
    "LMMAES",
    "LSHADE",
    "MOEAD",
    "NSGA2",
    "NSGA3",
    "PBT",
    "PGPE",
    "PSO",
    "SHADE",
    "SMSEMOA",
    "SNES",
    "Algorithm",
    "Annealing",
    "Binary",
    "Bits",
    "Box",
    "CheckpointError",
    "Choice",
    "Constraints",
    "Cuckoo",
    "Firefly",
    "Fitness",
    "Front",
    "Halving",
    "History",
    "Integer",
    "Islands",
    "LowRankES",
    "Memetic",
    "OneOf",
    "OnePlusOneES",
    "OpenES",
    "ParetoResult",
    "Permutation",
    "Restart",
    "Result",
    "SepCMAES",
    "Simplex",
    "State",
    "Status",
    "Study",
    "Surrogate",
    "Sweep",
    "TuneResult",
    "Unbounded",
    "batched",
    "chunked",
    "compare",
    "crossover",
    "default_algorithm",
    "indicators",
    "initialization",
    "load",
    "maximize",
    "minimize",
    "mutation",
    "niching",
    "on_host",
    "pareto",
    "plot",
    "problems",
    "replacement",
    "save",
    "scipy_method",
    "selection",
    "static",
    "stochastic",
    "stop",
    "sweep",
    "tune",
]
