"""Differential evolution and its adaptive forms."""
