"""Fits a sparse GP-SSM directly, with its states integrated out. It knows arrays, not modules."""
