"""Models that are written as differential equations."""
