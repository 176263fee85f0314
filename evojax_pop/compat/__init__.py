"""All that exists only for an earlier release. Today's code imports this door and no module in it.

Nothing here imports the rest of the package.
"""

from evojax_pop.compat.checkpoints import as_stored, coding_as_settings, data_as_settings
from evojax_pop.compat.defaults import EARLIER_DEFAULTS, EARLIER_TRAITS, LATER_ROWS, RELEASES
from evojax_pop.compat.methods import AlgorithmMethods, DistributionMethods, overridable_as
from evojax_pop.compat.old_names import todays_name
from evojax_pop.compat.pickles import forward_old_names, unpickled
from evojax_pop.compat.pinned import expects_pinned, keeping_pinned, stored_space

__all__ = [
    "EARLIER_DEFAULTS",
    "EARLIER_TRAITS",
    "LATER_ROWS",
    "RELEASES",
    "AlgorithmMethods",
    "DistributionMethods",
    "as_stored",
    "coding_as_settings",
    "data_as_settings",
    "expects_pinned",
    "forward_old_names",
    "keeping_pinned",
    "overridable_as",
    "stored_space",
    "todays_name",
    "unpickled",
]
