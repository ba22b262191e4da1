"""`SpatialWeights`: the options, joined to the filters."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from spillover.data.panel import Panel
from spillover.models.core.learned import ADD_OWN_LAG
from spillover.models.core.model import Trainable
from spillover.models.core.penalties import PlugIns
from spillover.models.core.posterior import Saved
from spillover.models.spatial.empirical_bayes import learn
from spillover.models.spatial.options import SpatialOptions
from spillover.models.spatial.posterior import SpatialPosterior


@dataclass(frozen=True, kw_only=True, repr=False)
class SpatialWeights(SpatialOptions):
    """A spatial autoregression whose weights follow random walks (Liu, Caporin and Paterlini 2022)::

        M2:  y_t = a_t y_{t-1} + (I - W_t)^-1 e_t                    likelihood, particle, variational
        M1:  y_t = a_t y_{t-1} + (W_t + ... + W_t^K) y_t + e_t       kalman, extended, ensemble

    Parameters
    ----------
    order
        K, which selects M1. By default the model is M2, unless the method is one of M1's.
    own_lag
        Give each series a moving coefficient on its last value.
    noise, correlation
        ``"independent"``, or ``"equicorrelated"`` with a `correlation` that is learned unless given.
    symmetric, candidates, basis
        Make W symmetric; allow only the edges of one of the panel's networks; or make it a moving mix of several.
    covariance
        The likelihood filter keeps a ``"full"`` one, or one ``"by-target"``, which scales. ``"auto"`` goes by size.
    sparse
        Let the likelihood filter's weights have a prior under which a link may be absent.
    reciprocity
        The prior correlation of an edge with its reverse: 0.5 in M2 and 0 in M1.
    center
        Subtract each series' mean.
    state_sd, noise_sd, prior_mean, prior_sd
        Of a weight's innovation, the noise, and a first weight, on the modelled scale. What is not given is learned,
        except that M1 has the paper's prior, with 1 / D as its mean and its sd.
    particles, iterations
        The size of an ensemble or a particle set, and the steps of variational SMC's ascent.
    """

    remedies = "An SGDLM lets each series have its own, changing noise."

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> SpatialPosterior:
        return SpatialPosterior.of(learn(self, panel, method), method, int(rng.integers(2**62)))

    def restore(self, panel: Panel, saved: Saved) -> SpatialPosterior:
        return SpatialPosterior.restore(self, panel, saved)

    def plug_ins(self, panel: Panel) -> PlugIns:
        own_lags = [1] if self.own_lag else []
        return PlugIns(means=self.center, own_lags=own_lags, has_intercept=False, learns_noise=self.noise_sd is None)

    @property
    def named_networks(self) -> tuple[str, ...]:
        return (*self.basis, *filter(None, [self.candidates]))

    def against_false_links(self, panel: Panel) -> str:
        return super().against_false_links(panel) if self.own_lag else ADD_OWN_LAG

    def uses_network(self, panel: Panel) -> bool:
        return bool(self.basis or self.candidates)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return {"static": (replace(self, state_sd=0.0), panel)}

    def describe(self) -> str:
        form = "a mix of known networks" if self.basis else "symmetric" if self.symmetric else "free"
        return f"Spatial weights ({form}; {f'M1 of order {self.order}' if self.order else 'M2'})"
