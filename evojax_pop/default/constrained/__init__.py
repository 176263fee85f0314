"""The default with constraints."""
