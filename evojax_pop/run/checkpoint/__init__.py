"""Checkpoints: the file, and the run that keeps one."""
