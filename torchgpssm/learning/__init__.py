"""Learning: PSAEM and its parts, and `fit`, `smooth` and `identify` on top."""
