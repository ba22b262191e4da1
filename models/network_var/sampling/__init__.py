"""Fitting a network VAR by NUTS."""
