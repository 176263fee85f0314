"""How `Halving` divides a budget between short trainings and whole ones.

A run opens with batches of short trainings. Each cycle then adds one more batch, and trains a half
or a third as many of the paused trials to the end.
"""

import math
from typing import NamedTuple

from evojax_pop.tuning.trials import Plan, Stage

_FEW_TRAININGS = 10  # below which the short ones are shorter, and come in smaller batches
_OPENING = 2.5  # trainings, beside a twelfth of the budget
_TRAININGS_FOR_A_FINALIST = 25  # beyond which a cycle grows wider, so that cycles stay few
_LEAST_TRAININGS_FOR_A_FINALIST = 4  # however many could train at once
_MOST_FINALISTS = 64  # unless more can train at once


class Rungs(NamedTuple):
    """New trials come in a `batch` and `pause` at that round; the `finalists` get all `rounds`."""

    pause: int
    rounds: int
    batch: int
    finalists: int

    @classmethod
    def of(cls, rounds: int, budget: int, parallel: int) -> "Rungs":
        """Those for a budget of at least one whole training."""
        trainings = budget / rounds
        share, ratio = (6.5, 2) if trainings < _FEW_TRAININGS else (5.5, 3)
        # It takes four scores to see how a curve bends.
        pause = max(round(rounds / share), min(rounds // 4, 4), 1)
        usual = min(math.ceil(trainings / _TRAININGS_FOR_A_FINALIST), _MOST_FINALISTS)
        finalists = max(usual, min(parallel, int(trainings / _LEAST_TRAININGS_FOR_A_FINALIST)))
        if rounds == 1:
            return cls(1, 1, finalists, 0)
        batch = ratio * finalists
        batch = -(-batch // parallel) * parallel if parallel < 2 * batch else 2 * batch
        return cls(
            pause, rounds, min(batch, (budget - finalists * (rounds - pause)) // pause), finalists
        )

    @property
    def cycle(self) -> tuple[Stage, ...]:
        """Its stages."""
        new, last = (
            Stage(self.batch, 0, self.pause),
            Stage(self.finalists, self.pause, self.rounds - self.pause),
        )
        return (new, last) if self.finalists else (new,)

    @property
    def _cost(self) -> int:
        return sum(stage.width * stage.length for stage in self.cycle)

    def cycles(self, budget: int) -> int:
        """How many a run has."""
        opening = min(_OPENING * self.rounds + budget / 12, budget / 2)
        return min(max(round((budget - opening) / self._cost), 1), budget // self._cost)

    def finals(self, budget: int) -> int:
        """How many paused trials a run trains to the end."""
        return self.cycles(budget) * self.finalists

    def plan(self, first_budget: int, budget: int) -> Plan:
        """The stages. What a resumed run adds to its first budget goes to further cycles."""
        short = self.batch * self.pause
        opening = (first_budget - self.cycles(first_budget) * self._cost) // short
        cycles = (budget - opening * short) // self._cost
        trials = (opening + cycles) * self.batch
        slots = min(self.batch + self.waiting + 1, trials)
        return Plan(self.cycle[:1] * opening + self.cycle * cycles, trials, slots)

    @property
    def waiting(self) -> int:
        """How many paused models are kept while a new batch trains; and so is the best finished."""
        return self.batch + 1 if self.finalists else 0
