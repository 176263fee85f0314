"""Pictures of runs. They need Matplotlib, which the extra `plot` installs."""

from evojax_pop.plot.fronts import front
from evojax_pop.plot.histories import convergence, ecdf
from evojax_pop.plot.landscapes import animate, landscape
from evojax_pop.plot.trainings import curves, schedule

__all__ = ["animate", "convergence", "curves", "ecdf", "front", "landscape", "schedule"]
