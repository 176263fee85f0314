"""The algorithm that `minimize` picks when it is given none."""
