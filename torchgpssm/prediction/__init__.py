"""Fitted models and their mixture: filtering, forecasts and simulation."""
