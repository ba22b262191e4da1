"""Observation densities, and the passes over a panel that evaluate or expand them."""
