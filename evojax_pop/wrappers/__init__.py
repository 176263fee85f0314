"""Algorithms around other algorithms."""
