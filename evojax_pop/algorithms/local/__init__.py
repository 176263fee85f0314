"""Searches around one point."""
