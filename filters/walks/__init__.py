"""Filters for a large state that follows a random walk, under any kind of observation.

`gaussian` holds the recursion and the smoother that the Kalman, extended and likelihood filters share; they differ
in the quadratic that they make of a row. `ensemble`, `particle` and `variational` carry samples instead.
"""
