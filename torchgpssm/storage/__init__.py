"""The file format: models and records to plain data, and back."""
