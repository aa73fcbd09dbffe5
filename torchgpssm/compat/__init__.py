"""All that serves the files, state dicts and pickles of earlier releases."""
