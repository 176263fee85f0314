"""The modules and classes of earlier releases that a pickle may name."""

# For each of today's modules, those from which it has classes.
MOVED = {
    "algorithms.annealing.cooling": "algorithms.annealing.energy",
    "algorithms.annealing.moves": "algorithms.annealing.preferences",
    "algorithms.cma.cmaes": "algorithms.cmaes algorithms.sep_cmaes algorithms.cma.sep_cmaes",
    "algorithms.cma.growing_cmaes": "algorithms.growing_cmaes",
    "algorithms.cma.lmmaes": "algorithms.lmmaes",
    "algorithms.differential.de": "algorithms.de",
    "algorithms.differential.shade": (
        "algorithms.lshade algorithms.shade algorithms.differential.lshade"
    ),
    "algorithms.gaussian.distribution": "algorithms.distribution",
    "algorithms.genetic.ga": "algorithms.ga",
    "algorithms.gradient.low_rank_es": "algorithms.gradient.pacing",
    "algorithms.gradient.mirrored": (
        "algorithms.mirrored algorithms.open_es algorithms.pgpe algorithms.gradient.open_es "
        "algorithms.gradient.pgpe"
    ),
    "algorithms.gradient.snes": "algorithms.snes",
    "algorithms.local.coordinate_search": "algorithms.coordinate_search",
    "algorithms.pareto.nsga2": "algorithms.pareto.smsemoa",
    "algorithms.strategies": (
        "algorithms.es algorithms.one_plus_one algorithms.strategies.es "
        "algorithms.strategies.one_plus_one"
    ),
    "algorithms.swarms": (
        "algorithms.cuckoo algorithms.firefly algorithms.pso algorithms.swarm.cuckoo "
        "algorithms.swarm.firefly algorithms.swarm.pso"
    ),
    "core.evaluation.constraint_values": "core.readings",
    "core.evaluation.host.arguments": "core.arguments",
    "core.evaluation.host.workers": "core.host core.workers",
    "core.evaluation.objective": "core.objective",
    "core.fitness": "core.ordering",
    "core.fronts.archive": "core.archive",
    "core.fronts.front": "core.front",
    "default.adaptive_smsemoa": "default.blended default.fronts.adaptive_smsemoa",
    "default.averaging": "default.noisy.averaging",
    "default.noisy_cmaes": "default.noisy.noisy_cmaes",
    "default.noisy_es": "default.noisy.noisy_es",
    "default.policies.allocation": (
        "wrappers.allocation default.allocation default.reals.allocation"
    ),
    "default.policies.portfolio": "wrappers.quadratic default.quadratic default.reals.quadratic",
    "default.side_by_side": "default.wide.side_by_side",
    "operators.niching": (
        "operators.niching.base operators.niching.clearing operators.niching.crowding "
        "operators.niching.duplicates operators.niching.mating operators.niching.sharing"
    ),
    "operators.selection": "operators.weights",
    "problems.coco": "problems.coco.instances problems.coco.functions",
    "run.results.pareto_result": "run.pareto_result",
    "run.results.result": "run.result",
    "run.stopping.rules": "run.stop",
    "spaces.binary": "spaces.bits",
    "spaces.integer": "spaces.discrete spaces.plain_integer",
    "spaces.unpinned": "spaces.fixed",
    "spaces.window": "spaces.bounds.window",
    "storage.files": "run.checkpoint run.checkpoint.files",
    "study.result": "study.comparison.result",
    "study.sweep": "run.sweep",
    "support.structs": "core.struct",
    "support.trees": "core.struct",
    "tuning.halving": "tuning.methods.halving",
    "tuning.pbt": "tuning.methods.pbt",
    "wrappers.schedule": "default.found default.incumbent",
    "wrappers.split_generations": "wrappers.rationed default.rationed",
}
RENAMED = {
    "Blended": "AdaptiveSMSEMOA",
    "Books": "Allocation",
    "Found": "Incumbent",
    "Rationed": "SplitGenerations",
    "RationedMemory": "SplitGenerationsMemory",
    "Reading": "ConstraintValues",
    "_Keyed": "Keyed",
}

# By their modules, the classes that are gone: the defaults, and the memories of those.
DEFAULTS = {
    "default.alternating": "Alternating",
    "default.base": "GA OnePlusOneES Portfolio Restart Surrogate",
    "default.choice": "GA Portfolio Restart Surrogate",
    "default.constrained.sqp_and_portfolio": "SQPAndPortfolio",
    "default.discrete.annealing_in_turns": "Annealing AnnealingInTurns",
    "default.large_models": "LowRankES",
    "default.parallel": "Parallel",
    "default.portfolio": "Portfolio",
    "default.reals.descent_then_portfolio": "DescentThenPortfolio",
    "default.reals.long_portfolio": "LongPortfolio",
    "default.reals.portfolio": "Portfolio",
    "default.reals.surrogate_and_portfolio": "SurrogateAndPortfolio",
    "default.staged": "Staged",
    "default.wide.parallel": "Parallel",
    "wrappers.portfolio": "Portfolio",
}
MEMORIES = {
    "default.alternating": "AlternatingMemory Turns",
    "default.constrained.sqp_and_portfolio": "SQPAndPortfolioMemory Turns",
    "default.discrete.annealing_in_turns": "AnnealingInTurnsMemory",
    "default.parallel": "ParallelMemory",
    "default.portfolio": "PortfolioMemory",
    "default.reals.descent_then_portfolio": "DescentThenPortfolioMemory",
    "default.reals.long_portfolio": "LongPortfolioMemory Pace",
    "default.reals.portfolio": "PortfolioMemory",
    "default.reals.surrogate_and_portfolio": "SurrogateAndPortfolioMemory",
    "default.staged": "StagedMemory",
    "default.wide.parallel": "ParallelMemory",
    "wrappers.portfolio": "PortfolioMemory",
}
