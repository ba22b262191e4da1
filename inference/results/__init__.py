"""`Fit`, the result of every model, with its ArviZ groups, its updates and its file."""
