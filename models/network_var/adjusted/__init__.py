"""The network VAR that keeps other things from passing for spillover, and the placebos that test it."""
