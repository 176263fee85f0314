"""Checkpoints: the file, and the run that keeps one."""

from evojax_pop.run.checkpoint.files import CheckpointError as CheckpointError  # old pickles
