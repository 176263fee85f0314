"""The random numbers that make an instance. They must be COCO's own, to the last digit."""

import dataclasses
import math

import numpy as np

_MODULUS, _MULTIPLIER = 2**31 - 1, 16807
_WARM_UP, _SHUFFLED = 40, 32
_TWINS = {4: 3, 18: 17}  # functions that take the seed of another


def uniform(count: int, seed: int) -> np.ndarray:
    """Park and Miller's generator, with the shuffle of Bays and Durham."""
    states = [seed := seed * _MULTIPLIER % _MODULUS for _ in range(_WARM_UP + count)]
    table = states[:_WARM_UP][::-1][:_SHUFFLED]
    drawn = [table[0]]
    for state in states[_WARM_UP:]:
        place = drawn[-1] // (2**26 + 1)
        drawn.append(table[place])
        table[place] = state
    return np.array(drawn[1:]) / _MODULUS


def normal(count: int, seed: int) -> np.ndarray:
    """By the method of Box and Muller."""
    radii, turns = uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(radii)) * np.cos(2 * np.pi * turns)


@dataclasses.dataclass(frozen=True)
class Instance:
    """What is drawn for one function in `size` variables."""

    function: int
    size: int
    number: int

    @property
    def seed(self) -> int:
        """That of the optimum, and of the second rotation."""
        return _TWINS.get(self.function, self.function) + 10_000 * self.number

    @property
    def minimum(self) -> float:
        """A Cauchy number with two decimals, within +-1000."""
        ratio = normal(1, self.seed)[0] / normal(1, self.seed + 1)[0]
        return min(max(math.floor(10_000 * ratio + 0.5) / 100, -1000.0), 1000.0)

    def shift(self, offset: int = 0) -> np.ndarray:
        """The usual optimum, on a grid in [-4, 4] that leaves out 0."""
        point = 8 * np.floor(1e4 * uniform(self.size, self.seed + offset)) / 1e4 - 4
        return np.where(point == 0, -1e-5, point)

    def _rotation(self, offset: int) -> np.ndarray:
        rows = normal(self.size**2, self.seed + offset).reshape(self.size, self.size)
        for index, row in enumerate(rows):  # Gram-Schmidt, whose rounding a QR would not share
            row /= np.linalg.norm(row)
            rows[index + 1 :] -= np.outer(rows[index + 1 :] @ row, row)
        return rows.T

    @property
    def r(self) -> np.ndarray:
        """The first rotation."""
        return self._rotation(1_000_000)

    @property
    def q(self) -> np.ndarray:
        """The second rotation."""
        return self._rotation(0)

    @property
    def ramp(self) -> np.ndarray:
        """From 0 in the first variable to 1 in the last."""
        return np.linspace(0, 1, self.size)

    def scales(self, condition: float) -> np.ndarray:
        """Factors that give a sphere this condition number."""
        return condition ** (self.ramp / 2)

    def skew(self, condition: float) -> np.ndarray:
        """The same factors between the two rotations."""
        return self.r * self.scales(condition) @ self.q
