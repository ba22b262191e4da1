"""Simulation from a network VAR: forecasts, predictive draws and impulse responses."""
