"""The classic evolution strategies."""
