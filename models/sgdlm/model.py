"""`SGDLM`: the options, joined to the filter."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from spillover.data.panel import Panel
from spillover.models.core.model import Trainable
from spillover.models.core.penalties import PlugIns
from spillover.models.core.posterior import Saved
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import learn
from spillover.models.sgdlm.options import SGDLMOptions
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.sgdlm.setup import plug_ins


@dataclass(frozen=True, kw_only=True, repr=False)
class SGDLM(SGDLMOptions):
    """The simultaneous graphical dynamic linear model (Gruber and West 2016; Vrotsos and West 2024)::

        y_jt = x_jt' phi_jt + sum over parents k of gamma_jkt y_kt + N(0, 1 / lambda_jt)

    Parameters
    ----------
    parents
        A graph or its file, with an edge from each parent to its child; or the most parents to select for a
        series. By default the panel's network, or else up to three selected parents.
    adaptive, review_every
        Let the parents change, with a review after every so many time steps.
    intercept, lagged, own_lags, covariates
        The regressors: series whose first lags enter every equation, the order of a series' own lags, and
        the panel's covariates to use (all by default).
    discount, volatility_discount
        In (0, 1]; smaller adapts faster. Several values, or ``"auto"``, are a grid to choose from by evidence.
    parent_discount
        For the parents' coefficients, if not `discount`.
    transition
        A factor for each step of a coefficient, by name or kind, or a matrix over a series' coefficients.
    prior_mean, prior_variance, prior_dof, prior_noise_variance
        The normal-gamma prior at the first modelled time step. The first two map a coefficient's name, or
        ``"intercept"``, ``"lags"``, ``"covariates"`` or ``"parents"``, to a value.
    by_series
        For a series' name, its own regressors, discounts, transition or prior.
    recouple
        ``"exact"`` (closed form), ``"sampling"``, or ``"auto"``, which samples where the closed form is in doubt.
    samples
        The size of each importance sample.
    stable
        Allow only parental coefficients whose matrix has all eigenvalues inside the unit circle.
    """

    takes_any_units = True
    methods = ("filter",)
    against_variables = ""  # each series has its own equation and noise
    smooths = False
    remedies = "More parents or lower discounts may help."

    def filter(self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None) -> SGDLMPosterior:
        equations = Equations(self, panel)
        return SGDLMPosterior.of(equations, learn(equations, len(panel.times), int(rng.integers(2**62)), executor))

    def restore(self, panel: Panel, saved: Saved) -> SGDLMPosterior:
        return SGDLMPosterior.restore(Equations(self, panel), saved)

    def plug_ins(self, panel: Panel) -> PlugIns:
        return plug_ins(self, panel)

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks) and self.parents is None

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        return {
            "no network": (replace(self, parents=0, adaptive=False), panel),
            "static": (replace(self, discount=1.0, parent_discount=None, volatility_discount=1.0), panel),
        }

    def describe(self) -> str:
        return f"SGDLM with {'adaptive' if self.adaptive else 'fixed'} parents"
