"""PSAEM, its starting point, and `fit` and `smooth`, which run it."""
