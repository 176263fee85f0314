"""What the defaults of earlier releases picked, for restoring their states with Orbax."""

import math
from typing import Any


def _picked_by_0_1_0(space: Any, budget: int, is_noisy: bool) -> tuple[str, int]:
    if space.kind != "real":
        return "GA", min(max(round(math.sqrt(budget) / 2), 2), 256)
    size, batch = space.size, 4 + int(3 * math.log(space.size))
    if budget < 3 * batch:
        return "OnePlusOneES", 1
    is_large = size > 500 or (size > 100 and budget < 20 * size**2)
    if is_noisy:
        return "SepCMAES" if is_large else "CMAES", max(batch, min(budget // 50, 32 * batch))
    return "Restart" if is_large else "Portfolio", batch


# For each release: the name and the batch size of its choice, or None where today's table applies.
EARLIER_DEFAULTS = {"0.1.0": _picked_by_0_1_0, "0.2.0": None}
