"""Fitting a physical model."""
