"""The methods of the default, for a run that has exactly so many points in every step."""

from evojax_pop.algorithms.cma.cmaes import CMAES, SepCMAES
from evojax_pop.algorithms.gaussian.self_scaling import default_pop_size
from evojax_pop.algorithms.genetic.ga import GA
from evojax_pop.algorithms.genetic.priced import PricedGA
from evojax_pop.algorithms.local.coordinate_search import CoordinateSearch
from evojax_pop.algorithms.local.quasi_newton import QuasiNewton
from evojax_pop.core.algorithm import Algorithm
from evojax_pop.core.space import Space
from evojax_pop.default.policies.constrained import MOST_CORRELATED, sqp_and_portfolio, suits_sqp
from evojax_pop.default.policies.descent_first import descent_then_portfolio, wide_batch
from evojax_pop.default.policies.portfolio import differential_evolution, portfolio
from evojax_pop.default.side_by_side import MemberGroup, SideBySide
from evojax_pop.wrappers.restart import Restart
from evojax_pop.wrappers.split_generations import SplitGenerations

_WIDE = 5  # populations of CMA-ES, from which the members run side by side
_LEAST_GA, _LEAST_PRICED, _MOST_PRICED = 64, 16, 128
_MOST_DESCENTS = 64


def in_wide_steps(space: Space, batch: int, is_constrained: bool) -> Algorithm:
    """A small `batch` is a part of the usual default's. In a large one, its members go at once."""
    least = _LEAST_PRICED if is_constrained else _LEAST_GA
    if space.kind == "real":
        least = wide_batch(space.size)
    width = -(-least // batch) * batch
    if space.kind != "real":
        whole = _priced(width) if is_constrained else GA(width)
    elif width < _WIDE * least:
        whole = _in_turns(space, width, is_constrained)
    else:
        whole = SideBySide(_groups(space, batch, is_constrained))
    return whole if width == batch else SplitGenerations(whole, batch)


def _in_turns(space: Space, width: int, is_constrained: bool) -> Algorithm:
    if is_constrained and suits_sqp(space):
        return sqp_and_portfolio(space, width)
    if space.size > MOST_CORRELATED:
        return Restart(SepCMAES(width))
    if space.is_continuous and not is_constrained:
        return descent_then_portfolio(space, width)
    return portfolio(space, width)


def _groups(space: Space, width: int, is_constrained: bool) -> tuple[MemberGroup, ...]:
    usual, reals = default_pop_size(space.size), int(space.is_real.sum())
    cma = CMAES if space.size <= MOST_CORRELATED else SepCMAES
    groups, room = [], int(0.18 * width)
    probe = min(reals + 1, room)
    if is_constrained and suits_sqp(space):
        constrained = sqp_and_portfolio(space, batch := max(probe, usual))
        groups.append(MemberGroup(constrained, 1, never_ends=True, share=batch / width))
    elif space.is_continuous and not is_constrained and space.size <= MOST_CORRELATED:
        descent = QuasiNewton(probe, never_waits=probe > reals)
        groups.append(MemberGroup(descent, min(room // probe, _MOST_DESCENTS), 0.5, 0.1))
    small = max(int(1.5 * usual), round(width**0.5))
    if lanes := int(0.13 * width) // small:
        groups.append(MemberGroup(cma(small, 0.1), lanes, 0.6))
    if share := int(0.08 * width):
        lanes = -(-share // 512)
        groups.append(MemberGroup(differential_evolution(max(share // lanes, 4)), lanes))
    axes = max(int(0.06 * width), 1)
    rest = width - axes - SideBySide(tuple(groups)).batch_size(space)
    # Beyond this, a larger population finds less than several do.
    lanes = -(-rest // (200 * usual))
    groups.append(MemberGroup(CoordinateSearch(axes + rest % lanes), 1, never_ends=True))
    return *groups, MemberGroup(cma(rest // lanes, 0.15), lanes, 0.5, 0.15)


def _priced(width: int) -> Algorithm:
    """Several populations, if one would be too large to compare all of its pairs."""
    if width <= _MOST_PRICED:
        return PricedGA(width)
    lanes = width // (_MOST_PRICED // 2) - 1
    last = width - lanes * (_MOST_PRICED // 2)
    groups = (PricedGA(_MOST_PRICED // 2), lanes), (PricedGA(last), 1)
    return SideBySide(tuple(MemberGroup(*group, never_ends=True) for group in groups))
