"""What every algorithm shares: the ideas of optimization."""
