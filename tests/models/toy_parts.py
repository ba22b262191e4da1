"""A term and two families that the library does not have, written as docs/development.md says."""

import math
from contextlib import contextmanager
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np

import spillover as sp
from spillover.filters.likelihoods.densities import ObservationDensity
from spillover.filters.runtime.callbacks import Callback
from spillover.models import MODELS
from spillover.models.parts.families import FAMILIES, ContinuousFamily, CountFamily
from spillover.models.parts.terms.basic import NodeTerm
from tests.models.toy_observation import ExchangeableVAR


class Momentum(NodeTerm):
    """The last change."""

    kind = "momentum"
    reach = 2

    def own(self, past):
        return past.lag(1) - past.lag(2)

    def lag_weights(self, reach):
        return {1: 1.0, 2: -1.0}


@dataclass(frozen=True, kw_only=True, repr=False)
class ToyVAR(sp.NetworkVAR):
    momentum: bool = False

    def terms(self, panel):
        added = [Momentum(source) for source in self.term_sources(panel)] if self.momentum else []
        return super().terms(panel) + added


@Callback
def logistic(y, eta, variance, shape):
    sd = math.sqrt(variance)
    size = abs(y - eta) / sd
    return -size - 2 * math.log1p(math.exp(-size)), math.tanh((y - eta) / sd / 2) / sd, 1 / (3 * variance)


@Callback
def logistic_square(square, variance, shape):
    size = math.sqrt(square / variance)
    return variance * size * math.tanh(size / 2)


@Callback
def no_normaliser(y, shape):
    return 0.0


class Logistic(ContinuousFamily):
    title = "logistic"
    observation_density = ObservationDensity(logistic, no_normaliser, has_scale=True, weighted_square=logistic_square)

    def sample(self, eta, sd, shape, rng):
        return eta + sd * rng.logistic(size=eta.shape)

    def in_pymc(self, eta, sd, shape):
        return "Logistic", {"mu": eta, "s": sd}

    def log_sd_information(self, shape):
        return (3 + np.pi**2) / 9


@Callback
def geometric(y, eta, variance, shape):
    mean = math.exp(eta)
    share = mean / (1 + mean)
    return y * eta - (y + 1) * math.log1p(mean), y - (y + 1) * share, (y + 1) * share / (1 + mean)


class Geometric(CountFamily):
    title = "geometric"
    observation_density = ObservationDensity(geometric, no_normaliser)

    def sample(self, eta, sd, shape, rng):
        return rng.geometric(1 / (1 + np.exp(eta))) - 1.0

    def in_pymc(self, eta, sd, shape):
        return "NegativeBinomial", {"mu": eta.exp(), "alpha": 1.0}

    def variance(self, mean, shape):
        return mean + mean**2

    def cdf(self, counts, means, shape):
        return 1 - (means / (1 + means)) ** (counts + 1)


TOY_FAMILIES = {"logistic": Logistic(), "geometric": Geometric()}


def register():
    FAMILIES.update(TOY_FAMILIES)
    MODELS.update(ToyVAR=ToyVAR, ExchangeableVAR=ExchangeableVAR)


@contextmanager
def registered():
    with patch.dict(FAMILIES), patch.dict(MODELS):
        register()
        yield
