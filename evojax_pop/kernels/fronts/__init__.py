"""Ranks, volumes and thinning for several objectives."""
