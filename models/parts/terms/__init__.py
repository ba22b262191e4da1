"""The terms of a network regression, each of which makes one column of the design."""
