"""Reads and checks the user's data, and holds it as a `Record`."""
