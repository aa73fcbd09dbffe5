"""`Posterior`, the front on a fitted model or a pool of them, and its files."""
