"""The default where it could be weak: orders and bits, thresholds, and rugged problems."""
