"""The default for real and mixed spaces."""
