"""The genetic algorithm. Its parts are in `operators`."""
