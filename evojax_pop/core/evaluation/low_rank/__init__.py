"""Runs an unchanged objective on weights that are a shared array plus low-rank noise."""
