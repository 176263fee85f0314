"""True answers from a noisy objective."""
