"""Tuning a training run: `tune`, its methods, and the models that it trains."""
