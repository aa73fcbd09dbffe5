"""Markov kernels on state trajectories, and filters."""
