"""Filters for a large state that follows a random walk, under any kind of observation.

`gaussian` holds the recursion and the smoother that the Kalman, extended and likelihood filters share; they differ
in their quadratic approximation to the log likelihood. `ensemble`, `particle` and `variational` carry samples instead.
"""
