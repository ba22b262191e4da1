"""Sampling a PyMC model by NUTS, and diagnosing and updating its draws."""
