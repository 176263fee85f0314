"""The methods that decide which settings are trained, and for how long."""
