"""Particle swarms, fireflies and cuckoos."""
