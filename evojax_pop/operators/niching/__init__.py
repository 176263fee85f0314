"""Ways to keep a GA's population diverse. Pass one, or a tuple, as `GA(niching=...)`.

Distances are between genomes: Euclidean in the user's units for reals, else Hamming. Pass
`distance=` a function of two points, as the objective sees them, to replace that.
"""

from evojax_pop.operators.niching.base import Niching
from evojax_pop.operators.niching.clearing import Clearing, distinct_optima
from evojax_pop.operators.niching.crowding import (
    Crowding,
    DeterministicCrowding,
    RestrictedTournament,
)
from evojax_pop.operators.niching.duplicates import Duplicates
from evojax_pop.operators.niching.mating import MatingRestriction
from evojax_pop.operators.niching.sharing import Sharing

__all__ = [
    "Clearing",
    "Crowding",
    "DeterministicCrowding",
    "Duplicates",
    "MatingRestriction",
    "Niching",
    "RestrictedTournament",
    "Sharing",
    "distinct_optima",
]
