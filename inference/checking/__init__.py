"""Residual diagnostics and predictive checks."""
