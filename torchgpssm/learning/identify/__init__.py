"""`identify`: from a bare record to a pool of fitted GP state-space models."""
