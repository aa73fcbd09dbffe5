"""A model's parts as the arrays that the compiled loops read."""
