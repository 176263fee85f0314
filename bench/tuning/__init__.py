"""Benchmarks of `ep.tune` and of conditional spaces."""
