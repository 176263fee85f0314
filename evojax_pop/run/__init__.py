"""Whole runs: `minimize`, stopping, checkpoints, progress, sharding and sweeps."""
