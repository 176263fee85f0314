"""Population-based optimizers on JAX. Start with `minimize`."""

from evojax_pop import compat, indicators, plot, problems
from evojax_pop.algorithms.annealing.annealing import Annealing
from evojax_pop.algorithms.cma.cmaes import CMAES
from evojax_pop.algorithms.cma.lmmaes import LMMAES
from evojax_pop.algorithms.cma.sep_cmaes import SepCMAES
from evojax_pop.algorithms.differential.de import DE
from evojax_pop.algorithms.differential.lshade import LSHADE
from evojax_pop.algorithms.differential.shade import SHADE
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.gradient.low_rank_es import LowRankES
from evojax_pop.algorithms.gradient.open_es import OpenES
from evojax_pop.algorithms.gradient.pgpe import PGPE
from evojax_pop.algorithms.gradient.snes import SNES
from evojax_pop.algorithms.pareto.moead import MOEAD
from evojax_pop.algorithms.pareto.nsga2 import NSGA2
from evojax_pop.algorithms.pareto.nsga3 import NSGA3
from evojax_pop.algorithms.pareto.smsemoa import SMSEMOA
from evojax_pop.algorithms.strategies.es import ES
from evojax_pop.algorithms.strategies.one_plus_one import OnePlusOneES
from evojax_pop.algorithms.surrogate.surrogate import Surrogate
from evojax_pop.algorithms.swarm.cuckoo import Cuckoo
from evojax_pop.algorithms.swarm.firefly import Firefly
from evojax_pop.algorithms.swarm.pso import PSO
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.constraints import Constraints
from evojax_pop.core.evaluation.host.marking import on_host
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
from evojax_pop.run.checkpoint.files import CheckpointError
from evojax_pop.run.checkpoint.states import load, save
from evojax_pop.run.minimize import maximize, minimize
from evojax_pop.run.pareto import pareto
from evojax_pop.run.results.pareto_result import ParetoResult
from evojax_pop.run.results.result import History, Result
from evojax_pop.run.stopping import rules as stop
from evojax_pop.spaces.binary import Binary
from evojax_pop.spaces.bits import Bits
from evojax_pop.spaces.box import Box
from evojax_pop.spaces.choice import Choice
from evojax_pop.spaces.integer import Integer
from evojax_pop.spaces.one_of import OneOf
from evojax_pop.spaces.permutation import Permutation
from evojax_pop.spaces.simplex import Simplex
from evojax_pop.spaces.unbounded import Unbounded
from evojax_pop.study.comparison.compare import compare
from evojax_pop.study.comparison.result import Study
from evojax_pop.study.sweep import Sweep, sweep
from evojax_pop.support.structs import static
from evojax_pop.tuning.methods.halving import Halving
from evojax_pop.tuning.methods.pbt import PBT
from evojax_pop.tuning.result import TuneResult
from evojax_pop.tuning.tune import tune
from evojax_pop.wrappers.islands import Islands
from evojax_pop.wrappers.memetic import Memetic
from evojax_pop.wrappers.restart import Restart

compat.forward_old_names()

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
