"""The defaults for a noisy objective of real or mixed variables."""
