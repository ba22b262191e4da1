"""The posteriors of a network VAR, their summaries and their storage."""
