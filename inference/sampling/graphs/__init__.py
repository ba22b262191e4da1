"""PyTensor graphs as functions that compile once on a machine, whatever the data."""
