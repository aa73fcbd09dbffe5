"""A fitted model at an operating point: step responses and linear models."""
