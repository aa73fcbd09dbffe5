"""What all particle methods share: the Markov model, the proposals and resampling."""
