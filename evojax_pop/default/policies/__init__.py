"""Each policy for a `Schedule`, with the members that it is meant for."""
