"""Ways to check Triton kernels without a GPU."""
