"""What every algorithm shares: state, ordering, objectives, bounds and random draws."""
