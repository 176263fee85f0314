"""What the defaults of earlier releases picked, for restoring their states with Orbax."""

import math
from typing import Any


def _for_noise(traits: Any, parallel: int) -> tuple[str, int]:
    usual = 4 + int(3 * math.log(traits.space.size))
    batch = max(usual, min(traits.budget // 50, 32 * usual))
    return "SepCMAES" if _is_large(traits) else "CMAES", -(-batch // parallel) * parallel


def _is_large(traits: Any) -> bool:
    size = traits.space.size
    return size > 500 or (size > 100 and traits.budget < 20 * size**2)


def _picked_by_0_1_0(traits: Any, row: str) -> tuple[str, int]:
    if traits.has_several_objectives:
        raise ValueError("default_algorithm: as_of='0.1.0' had no default for several objectives.")
    if traits.space.kind != "real":
        return "GA", min(max(round(math.sqrt(traits.budget) / 2), 2), 256)
    batch = 4 + int(3 * math.log(traits.space.size))
    if traits.budget < 3 * batch:
        return "OnePlusOneES", 1
    if traits.is_noisy:
        return _for_noise(traits, 1)
    return "Restart" if _is_large(traits) else "Portfolio", batch


def _picked_by_0_2_0(traits: Any, row: str) -> tuple[str, int] | None:
    if row == "A handful of evaluations":
        return "OnePlusOneES", 1
    is_other = row in ("Noise", "Noise in many variables")
    return _for_noise(traits, traits.parallel) if is_other else None


# For each release, a function of the problem and of today's row for it. It gives the name and the
# batch size of the choice, or None where that row applies.
EARLIER_DEFAULTS = {"0.1.0": _picked_by_0_1_0, "0.2.0": _picked_by_0_2_0}
RELEASES = (*EARLIER_DEFAULTS, "0.3.0")  # the others chose as today's table does
# No earlier release had these.
LATER_ROWS = "An order", "Large model", "Many discrete variables", "Long budget"
EARLIER_TRAITS: dict[str, Any] = {"sees_wrapped": False, "few_for_a_front": 250}
