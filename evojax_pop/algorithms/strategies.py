"""The classic evolution strategies: with self-adaptation, and with one parent and one child."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from evojax_pop.algorithms.gaussian.distribution import normal_scatter, step_limits
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space, along
from evojax_pop.core.state import Search
from evojax_pop.kernels import random
from evojax_pop.kernels.branching import select
from evojax_pop.kernels.indexing import rows
from evojax_pop.kernels.linalg import matmul
from evojax_pop.support import checks
from evojax_pop.support.structs import Number, Struct, static

_MAX_CORRELATED_ENTRIES = 2**28


class ESMemory(Struct):
    population: Array
    fitness: Fitness
    strategies: Array  # each parent's step size, step sizes, or square root of a covariance
    child_strategies: Array


class ES(Algorithm):
    """The (mu/rho, lambda) and (mu/rho + lambda) strategies, with self-adaptive mutation.

    Each child recombines rho different parents, averages their strategies s, and mutates both:

        isotropic:  s <- s exp(tau N),                x <- x + s z
        diagonal:   s_j <- s_j exp(tau N + tau' N_j),  x_j <- x_j + s_j z_j
        correlated: S <- S exp(tau N + tau'' G),       x <- x + S z

    N and N_j are standard normal and G is a symmetric normal matrix, whose exponential is taken
    to second order. tau = 1 / sqrt(2 n), tau' = 1 / sqrt(2 sqrt(n)) and tau'' = tau' / sqrt(n).
    (1 + 1) is hill climbing and (1, 1) a random walk.

    Args:
        pop_size: The number of children, lambda; by default 40, or 20 n if "correlated".
        mu: The number of parents; by default a quarter of lambda.
        rho: The parents of one child; by default all.
        selection: "comma" keeps the best mu children; "plus" lets the parents compete too.
        recombination: "intermediate" averages the parents; "discrete" takes each gene from one.
        mutation: "isotropic", "diagonal" or "correlated".
        sigma: The first step size, as a multiple of the space's scale.

    Example:
        >>> problem, es = ep.problems.ellipsoid(5), ep.ES(60, mu=15, mutation="diagonal")
        >>> bool(ep.minimize(problem, problem.space, es, generations=300).fun < 1e-6)
        True

    Reference: Beyer and Schwefel (2002), Evolution Strategies: A Comprehensive Introduction.
    """

    pop_size: int | None = static(None)
    mu: int | None = static(None)
    rho: int | None = static(None)
    selection: str = static("comma")
    recombination: str = static("intermediate")
    mutation: str = static("diagonal")
    sigma: Number = 0.2
    bounds: str = dataclasses.field(default="reflect", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.option(self, "selection", self.selection, ("comma", "plus"))
        checks.option(self, "recombination", self.recombination, ("intermediate", "discrete"))
        checks.option(self, "mutation", self.mutation, ("isotropic", "diagonal", "correlated"))
        checks.positive(self, "sigma", self.sigma)
        checks.count(self, "rho", self.rho, optional=True)
        checks.count(self, "mu", self.mu, self.rho or 1, optional=True)
        least = (self.mu or self.rho or 1) if self.selection == "comma" else 1
        checks.count(self, "pop_size", self.pop_size, least, optional=True)

    def check(self, space: Space) -> None:
        super().check(space)
        entries = self.batch_size(space) * space.size**2
        if self.mutation == "correlated" and entries > _MAX_CORRELATED_ENTRIES:
            raise ValueError(
                f'ES: mutation="correlated" needs {entries:.1e} numbers for n = {space.size}. '
                'Use mutation="diagonal", ep.SepCMAES or ep.LMMAES.'
            )

    @property
    def adapts_steps(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        usual = max(20 * space.size, 40) if self.mutation == "correlated" else 40
        return self.pop_size or max(usual, 4 * (self.mu or self.rho or 0))

    def _parents(self, space: Space) -> int:
        return self.mu or max(self.batch_size(space) // 4, self.rho or 1)

    def population_size(self, space: Space) -> int:
        return max(self.batch_size(space), self._parents(space))

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> ESMemory:
        size, mu = space.size, self._parents(space)
        if self.mutation == "correlated":
            unit = jnp.eye(size, dtype=space.dtype)
        else:
            unit = jnp.ones(size if self.mutation == "diagonal" else 1, space.dtype)
        repeated = lambda count: jnp.broadcast_to(self.sigma * unit, (count, *unit.shape))
        return ESMemory(points[:mu], fitness[:mu], repeated(mu), repeated(self.batch_size(space)))

    def origins(self, memory: ESMemory, points: Array) -> Array:
        return along(memory.population.mean(axis=0), points)

    def evolve(
        self, key: Array, space: Space, memory: ESMemory, points: Array, fitness: Fitness
    ) -> tuple[ESMemory, Array]:
        family_key, strategy_key, step_key = random.split(key, 3)
        pool = points, fitness, memory.child_strategies
        if self.selection == "plus":
            old = memory.population, memory.fitness, memory.strategies
            pool = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), pool, old)
        best = pool[1].top(len(memory.population))
        parents, fitness, strategies = jax.tree.map(lambda leaf: rows(leaf, best), pool)
        centers, inherited = self._recombine(family_key, parents, strategies, len(points))
        mutated = self._mutate(strategy_key, space, inherited)
        noise = random.normal(step_key, points.shape, space.dtype)
        if self.mutation == "correlated":
            steps = matmul(mutated, noise[..., None])[..., 0]
        else:
            steps = jnp.maximum(mutated, along(step_limits(space)[0], noise)) * noise
        children = centers + along(space.geometry.scale, steps) * steps
        return ESMemory(parents, fitness, strategies, mutated), children

    def _recombine(
        self, key: Array, parents: Array, strategies: Array, count: int
    ) -> tuple[Array, Array]:
        family_key, gene_key = random.split(key)
        mu, size = parents.shape
        rho = self.rho or mu
        if rho == mu:
            families = jnp.arange(mu)[None]
        elif rho <= 4:
            before_all = jnp.zeros(count, jnp.int32)
            families = jnp.stack(random.distinct(family_key, [before_all], [mu + 1] * rho), 1) - 1
        else:
            families = random.permutation(family_key, (count, mu))[:, :rho]
        inherited = rows(strategies, families).mean(axis=1)
        inherited = jnp.broadcast_to(inherited, (count, *strategies.shape[1:]))
        if self.recombination == "intermediate":
            first = parents[:1]  # the mean of equal parents must be exactly that point
            return first + rows(parents - first, families).mean(axis=1), inherited
        donors = jnp.take_along_axis(
            families, random.integers(gene_key, (count, size), rho), axis=1
        )
        return jnp.take_along_axis(parents, donors, axis=0), inherited

    def _mutate(self, key: Array, space: Space, strategies: Array) -> Array:
        common_key, own_key = random.split(key)
        size, (least, greatest) = space.size, step_limits(space)
        common = random.normal(common_key, (len(strategies), 1), space.dtype) / math.sqrt(2 * size)
        if self.mutation == "isotropic":
            return jnp.clip(strategies * jnp.exp(common), least.min(), greatest.max())
        local = random.normal(own_key, strategies.shape, space.dtype) / math.sqrt(
            2 * math.sqrt(size)
        )
        if self.mutation == "diagonal":
            return jnp.clip(strategies * jnp.exp(common + local), least[None], greatest[None])
        exponent = (local + local.mT) / math.sqrt(2 * size)
        linear = matmul(strategies, exponent)
        roots = strategies + linear + matmul(linear, exponent) / 2
        deviations = jnp.linalg.norm(roots, axis=-1)
        allowed = jnp.clip(deviations * jnp.exp(common), least[None], greatest[None])
        return roots * (allowed / deviations)[..., None]


class OnePlusOneMemory(Struct):
    population: Array
    fitness: Fitness
    sigma: Array
    trials: Array
    successes: Array


class OnePlusOneES(Algorithm):
    """Hill climbing with Rechenberg's 1/5 rule; one evaluation a generation.

        x <- x + sigma z, if that is no worse
        every `window` trials: sigma <- sigma factor, if under a fifth succeeded
                               sigma <- sigma / factor, if over a fifth did

    Args:
        sigma: The first step size, as a multiple of the space's scale.
        factor: A number below 1.
        window: By default about n / 2, from 5 to 50.

    Example:
        >>> problem = ep.problems.sphere(5)
        >>> bool(ep.minimize(problem, problem.space, ep.OnePlusOneES(), max_evals=1000).fun < 1e-6)
        True

    Reference: Rechenberg (1973), Evolutionsstrategie.
    """

    sigma: Number = 0.2
    factor: Number = 0.6
    window: int | None = static(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self, "sigma", self.sigma)
        checks.number(self, "factor", self.factor, 0, 1, exclusive=True)
        checks.count(self, "window", self.window, optional=True)

    @property
    def adapts_steps(self) -> bool:
        return True

    def batch_size(self, space: Space) -> int:
        return 1

    def start(self, key: Array, space: Space, points: Array, fitness: Fitness) -> OnePlusOneMemory:
        sigma, zero = jnp.asarray(self.sigma, space.dtype), jnp.zeros((), jnp.int32)
        # The evaluation of the starting point is no trial, though it always succeeds.
        return OnePlusOneMemory(points, fitness, sigma, zero - 1, zero - 1)

    def scatter(self, space: Space, search: Search) -> Array:
        deviations = jnp.maximum(search.memory.sigma, step_limits(space)[0])
        return normal_scatter(space, search.memory.population[0], deviations)

    def origins(self, memory: OnePlusOneMemory, points: Array) -> Array:
        return memory.population

    def evolve(
        self, key: Array, space: Space, memory: OnePlusOneMemory, points: Array, fitness: Fitness
    ) -> tuple[OnePlusOneMemory, Array]:
        success = fitness.no_worse_than(memory.fitness)
        parent, fitness = select(success, (points, fitness), (memory.population, memory.fitness))
        trials, successes = memory.trials + 1, memory.successes + success[0]
        is_due = trials == (self.window or 5 * min(max(space.size // 10, 1), 10))
        power = (is_due * jnp.sign(trials - 5 * successes)).astype(space.dtype)
        least, greatest = step_limits(space)
        sigma = jnp.clip(memory.sigma * self.factor**power, least.min(), greatest.max())
        memory = OnePlusOneMemory(parent, fitness, sigma, trials * ~is_due, successes * ~is_due)
        deviations = jnp.maximum(sigma, least) * space.geometry.scale
        return memory, parent + deviations[None] * random.normal(key, points.shape, space.dtype)
