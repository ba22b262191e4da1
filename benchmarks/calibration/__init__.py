"""Simulation-based calibration (Talts and others 2018): draw a truth from the prior, simulate data, fit, and rank the
truth among the posterior draws. The ranks of a right posterior are uniform. docs/calibration.md has the results.

The simulators share no code with the models.
"""
