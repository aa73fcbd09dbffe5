"""`identify`: prepare the record, propose structures, fit each, score them held out, and pool."""
