"""Where a chain starts: a few proposed trajectories, one way to settle each, and a choice."""
