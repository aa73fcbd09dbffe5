"""Learning online: one Gaussian over the state and the weights, updated row by row."""
