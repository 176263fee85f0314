"""Evolution whose offspring a Gaussian process screens."""
