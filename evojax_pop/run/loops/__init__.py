"""The loops of a run: as one compiled program, or driven from Python."""
