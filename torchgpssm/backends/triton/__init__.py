"""Fused GPU kernels in Triton.

Only `availability` and `first_use` can be imported without Triton.
"""
