"""The derivative of an optimum with respect to whatever its problem depends on."""
