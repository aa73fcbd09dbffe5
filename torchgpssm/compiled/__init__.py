"""CPU loops on plain float64 arrays. Nothing here knows torch or the rest of the package."""
