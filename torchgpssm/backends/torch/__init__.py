"""The time loops in batched torch: the reference for the other back ends."""
