"""The default for orders, bits and many small integers."""
