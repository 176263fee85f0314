"""OpenAI's evolution strategy."""

import optax
from jax import Array

from evojax_pop.algorithms.gradient.gradient_steps import Scheduled
from evojax_pop.algorithms.gradient.mirrored import Mirrored, MirroredMemory
from evojax_pop.core.fitness import Fitness
from evojax_pop.core.space import Space
from evojax_pop.kernels.linalg import matmul


class OpenES(Mirrored):
    """Gradient descent on the smoothed objective, with mirrored samples and centered ranks.

        x_i = m + sigma z_i, in pairs z, -z
        g   = sum(r_i z_i) / (N sigma), with ranks r_i from -1/2 (best) to 1/2
        m   <- the optimizer's step for g

    The state is the candidates and a few vectors. The optimizer works in units of the space's
    scale. By default sigma and the learning rate halve every 70 generations, down to a hundredth;
    a number that you give stays constant, as in the paper.

    Args:
        pop_size: By default 16 + 8 ln n, made even.
        sigma: A multiple of the scale, or an Optax schedule; by default from 0.1.
        learning_rate: Adam's rate, or an Optax schedule; by default from 0.03.
        optimizer: An Optax optimizer, instead of Adam at `learning_rate`.

    Example:
        >>> space = ep.Unbounded({"w": jnp.zeros(20)})
        >>> loss = lambda weights: jnp.mean((weights["w"] - 1) ** 2)
        >>> bool(ep.minimize(loss, space, ep.OpenES(), generations=500).fun < 1e-4)
        True

    Reference: Salimans, Ho, Chen, Sidor and Sutskever (2017), arXiv:1703.03864.
    """

    sigma: Scheduled = optax.exponential_decay(0.1, 70, 0.5, end_value=0.001)
    learning_rate: Scheduled = optax.exponential_decay(0.03, 70, 0.5, end_value=0.0003)

    @property
    def _optimizer(self) -> optax.GradientTransformation:
        return self.optimizer or optax.adam(self.learning_rate)

    def update(
        self, space: Space, memory: MirroredMemory, points: Array, fitness: Fitness
    ) -> MirroredMemory:
        gradient = matmul(*self._evidence(space, memory, points, fitness)) / memory.deviations
        sigma = self._sigma_at(space, memory.generation + 1)
        return self._moved(space, memory, gradient, fitness, sigma)
