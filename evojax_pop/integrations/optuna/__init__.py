"""`ep.Surrogate` as a sampler of Optuna, which the extra `optuna` installs."""

from evojax_pop.integrations.optuna.sampler import Sampler

__all__ = ["Sampler"]
