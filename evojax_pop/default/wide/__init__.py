"""The default for many points at once."""
