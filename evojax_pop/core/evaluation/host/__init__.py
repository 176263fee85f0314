"""Functions in plain Python, and the workers that call them."""
