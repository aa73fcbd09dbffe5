"""The model: hyper-parameters, the GP priors on f, likelihoods and noise."""
