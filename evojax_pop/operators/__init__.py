"""Operators: small immutable pytrees, each a pure kernel that can be called alone."""
