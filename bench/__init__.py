"""Benchmarks; see docs/benchmarks/."""
