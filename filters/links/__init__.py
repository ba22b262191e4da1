"""Undirected links between series of standard scores, sampled exactly.

    z[t] = beta M x[t-1] + e[t],    e[t] ~ N(0, Q^-1),    Q = diag(d) + gamma L

L is the Laplacian of the links, so linked series move together within a time step, as in an intrinsic autoregression
(Besag 1974). x is what each series passes on. M has a one for each direction in which a link carries that: both, or
only one, which is the link's kind. The time steps are cut into K periods, and between two a pair's link is redrawn
with a small chance.
"""
