"""The default's table of rules, beside the table in the manual."""

import re

import numpy as np
import pytest

import evojax_pop as ep
from evojax_pop.core.space import as_space
from evojax_pop.default.choice import RULES, recipe_for, rule_for
from evojax_pop.default.recipes import algorithm_of
from evojax_pop.default.traits import Traits
from tests.helpers import ROOT

TEN, BITS, MIXED = ep.Box(0, 1, shape=10), ep.Bits(50), {"a": ep.Integer(0, 99), "b": ep.Box(0, 1)}
PAGE = (ROOT / "docs/choosing.md").read_text().partition("## What the default picks")[2]
_ROWS = re.findall(r"^\| (.*) \| .* \| (.*) \|$", PAGE.partition("\n## ")[0], re.MULTILINE)
MANUAL = dict(_ROWS[1:])
COSTLY, LIMITED = {"is_costly": True}, {"has_constraints": True}
model = lambda width: ep.Unbounded({"w": np.zeros((79, width)), "b": np.zeros(width)})

# The row, the algorithm and the problem. Most come in pairs, on both sides of a threshold.
EXAMPLES = [
    ("Few points", "Surrogate", ep.Integer(1, 2000), 10_000, {}),
    ("No descent", "Portfolio", ep.Integer(0, 2000), 10_000, {}),
    ("Few points", "Surrogate", ep.Permutation(6), 100, {}),
    ("An order", "Annealing", ep.Permutation(7), 100, {}),
    ("An order", "AnnealingInTurns", (ep.Permutation(10), TEN), 100, {}),
    ("Few evaluations", "Surrogate", (ep.Permutation(9), TEN), 100, {}),
    ("Few evaluations", "Surrogate", TEN, 250, COSTLY),
    ("Costly reals", "SurrogateAndPortfolio", TEN, 251, COSTLY),
    ("Costly reals", "SurrogateAndPortfolio", TEN, 2000, COSTLY | {"parallel": 8}),
    ("Real variables", "DescentThenPortfolio", TEN, 2001, COSTLY),
    ("Few evaluations", "Surrogate", TEN, 79, COSTLY | {"has_constraints": True}),
    ("Costly reals", "SurrogateAndPortfolio", TEN, 80, COSTLY | {"has_constraints": True}),
    ("Few evaluations", "Surrogate", ep.Box(0, 1, shape=31), 95, COSTLY),
    ("Costly reals", "SurrogateAndPortfolio", ep.Box(0, 1, shape=31), 96, COSTLY),
    ("A handful of evaluations", "OnePlusOneES", TEN, 13, {"is_cheap": True}),
    ("Real variables", "DescentThenPortfolio", TEN, 14, {"is_cheap": True}),
    ("Real variables", "DescentThenPortfolio", TEN, 24_999, {}),
    ("Long budget", "LongPortfolio", TEN, 25_000, {}),
    ("Few evaluations", "Surrogate", MIXED, 2000, COSTLY),
    ("Few evaluations", "Surrogate", BITS, 1000, COSTLY),
    ("Few evaluations", "Surrogate", TEN, 1000, {"has_several_objectives": True}),
    ("Few evaluations", "Surrogate", TEN, 250, {}),
    ("Real variables", "DescentThenPortfolio", TEN, 251, {}),
    ("Constraints", "SQPAndPortfolio", TEN, 250, LIMITED | {"has_equalities": True}),
    ("Constraints", "SQPAndPortfolio", ep.Box(0, 1, shape=300), 5000, LIMITED),
    ("Many variables", "Restart", ep.Box(0, 1, shape=301), 5000, LIMITED),
    ("No descent", "Portfolio", TEN, 5000, LIMITED | {"reads_population": True}),
    ("Many discrete variables", "AnnealingInTurns", BITS, 5000, LIMITED),
    ("Constrained bits or order", "PricedGA", BITS, 5000, LIMITED | {"expects_steady_gains": True}),
    ("Real variables", "DescentThenPortfolio", TEN, 250, {"counts_steps": True}),
    ("Few evaluations", "Surrogate", MIXED, 1000, {}),
    ("No descent", "Portfolio", MIXED, 1001, {}),
    ("Several objectives", "AdaptiveSMSEMOA", TEN, 1001, {"has_several_objectives": True}),
    ("Large model", "LowRankES", model(100), 320, {}),
    ("Large model", "LowRankES", model(100), 10**6, {"is_noisy": True, "parallel": 1000}),
    ("Many variables", "Restart", model(100), 319, {}),
    ("Many variables", "Restart", model(100), 1000, {"has_constraints": True}),
    ("Noise in many variables", "NoisyES", model(98), 1000, {"is_noisy": True}),
    ("Noisy bits or order", "GA", BITS, 1000, {"is_noisy": True}),
    ("Noise", "NoisyCMAES", TEN, 1000, {"is_noisy": True}),
    ("Noise", "NoisyCMAES", ep.Box(0, 1, shape=40), 80_000, {"is_noisy": True}),
    ("Noise in many variables", "NoisyES", ep.Box(0, 1, shape=40), 79_999, {"is_noisy": True}),
    ("One wide population", "CMAES", TEN, 1000, {"parallel": 10, "reads_population": True}),
    ("Real variables", "DescentThenPortfolio", TEN, 1000, {"parallel": 9, "counts_steps": True}),
    ("Wide steps", "Parallel", TEN, 1000, {"parallel": 9}),
    ("Many discrete variables", "Annealing", BITS, 251, {}),
    ("Many discrete variables", "Annealing", {"bits": BITS}, 10_000, {"parallel": 64}),
    ("Many discrete variables", "AnnealingInTurns", ep.Integer(0, 9, shape=16), 10_000, {}),
    ("No descent", "Portfolio", ep.Integer(0, 9, shape=15), 10_000, {}),
    ("Bits or order", "GA", BITS, 1000, {"expects_steady_gains": True}),
    ("A handful of evaluations", "OnePlusOneES", TEN, 3, {}),
    ("Many variables", "Restart", ep.Box(0, 1, shape=200_000), 10_000, {}),
    ("Many variables", "Restart", ep.Box(0, 1, shape=200), 799_999, {}),
    ("Long budget", "LongPortfolio", ep.Box(0, 1, shape=200), 800_000, {}),
    ("Real variables", "DescentThenPortfolio", ep.Simplex(200), 10_000, {}),
]


def test_the_manual_has_the_same_rows_in_the_same_order_and_each_has_an_example():
    assert list(MANUAL) == [rule.name for rule in RULES]
    assert set(MANUAL) == {row for row, *_ in EXAMPLES}


@pytest.mark.parametrize(("row", "kind", "space", "budget", "flags"), EXAMPLES)
def test_a_problem_gets_the_row_and_the_algorithm_that_the_manual_names(
    row, kind, space, budget, flags
):
    traits = Traits.of(as_space(space), budget, **{"parallel": 1} | flags)
    recipe = recipe_for(traits)
    assert (rule_for(traits).name, recipe.method) == (row, kind) and f"`{kind}" in MANUAL[row]
    assert algorithm_of(recipe, traits.space).batch_size(traits.space) == recipe.batch <= budget
