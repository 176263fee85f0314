"""How spaces read their bounds, round them, and look at those that are open."""
