"""Calling the user's functions, and reading what they return."""
