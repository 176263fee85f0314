"""How many evaluations a noisy run keeps for its retest, if the user does not say."""

from evojax_pop.core.fronts.archive import Goals

_MOST_DRAWS = 200  # whose error is small beside that between seeds
DRAWS_FOR_A_POINT = 20  # of a front: half to choose it among twice as many, and half to measure it


def least_retest(goals: Goals | None) -> int:
    """The fewest draws that give an answer with a standard error."""
    return 2 if goals is None else 4


def usual_retest(evaluations: int, goals: Goals | None) -> int:
    """A tenth of the evaluations, or a quarter for the many points of a front."""
    if goals is None:
        return min(max(evaluations // 10, least_retest(goals)), _MOST_DRAWS)
    return min(max(evaluations // 4, least_retest(goals)), DRAWS_FOR_A_POINT * goals.size)
