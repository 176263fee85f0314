"""Tells whether a program that may overwrite the run has taken it."""

from typing import Any

import jax


def is_used_up(tree: Any) -> bool:
    """Whether `tree` went into a program that then failed."""
    return any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in jax.tree.leaves(tree))
