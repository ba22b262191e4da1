"""Each family as SciPy has it."""

import numpy as np
from scipy import special, stats

SCIPY = {
    "gaussian": lambda eta, sd, shape: stats.norm(eta, sd),
    "student-t": lambda eta, sd, shape: stats.t(shape, eta, sd),
    "poisson": lambda eta, sd, shape: stats.poisson(np.exp(eta)),
    "negative-binomial": lambda eta, sd, shape: stats.nbinom(shape, shape / (shape + np.exp(eta))),
    "bernoulli": lambda eta, sd, shape: stats.bernoulli(special.expit(eta)),
    # The toy families.
    "logistic": lambda eta, sd, shape: stats.logistic(eta, sd),
    "geometric": lambda eta, sd, shape: stats.geom(1 / (1 + np.exp(eta)), -1),
}


def log_density(name, y, eta, sd, shape):
    distribution = SCIPY[name](eta, sd, shape)
    return distribution.logpdf(y) if hasattr(distribution, "logpdf") else distribution.logpmf(y)
