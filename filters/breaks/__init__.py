"""States whose innovations are usually small, and occasionally large: a break.

innovations  the three rules for breaks, and the Gaussian mixture that is the surrogate model for each
indicators   MCMC updates of the break indicators and their parameters, with the path integrated out
block_moves  updates of several indicators at once
steps        the path given the indicators, under the exact rule
online       the mixture Kalman filter
"""
