"""Strategies that estimate a gradient and follow it."""
