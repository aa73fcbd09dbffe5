"""From a function written in ordinary torch to a tape that the compiled loops run."""
