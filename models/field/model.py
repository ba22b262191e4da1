"""`DynamicField`: a latent field that is correlated along a network and persists in time, observed with noise."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_within
from spillover.data.panel import Panel
from spillover.filters.runtime.compiled import Stopwatch
from spillover.models.core.arrays import from_variables
from spillover.models.core.model import Extension, SamplingPlan, Trainable
from spillover.models.core.penalties import PlugIns
from spillover.models.core.posterior import Posterior, Saved
from spillover.models.field.design import FieldDesign, Scaling
from spillover.models.field.filter import one_thread
from spillover.models.field.nuts import SampledFieldPosterior
from spillover.models.field.options import FieldOptions
from spillover.models.field.posterior import FilteredFieldPosterior
from spillover.models.parts.families import FAMILIES
from spillover.models.parts.priors import Prior

if TYPE_CHECKING:
    import pymc as pm

_DRAWS = 1000  # per chain; half as many leave about 400 effective ones, on the edge of a warning
_TARGET_ACCEPT = 0.8  # the usual, since the coordinates are close to standard normal
_MOST_SAMPLED = 50_000  # observations: 1.6 GB for each copy of the default draws
_LONGEST_SAMPLED = 2000  # time steps, whose square is the cost of the cosine transform


@dataclass(frozen=True, kw_only=True, repr=False)
class DynamicField(FieldOptions):
    """A latent spatio-temporal field, observed through any family::

        y_ti ~ family(offset + intercept + season + covariates + baseline_i + common_t + x_ti)
        x_t = persistence x_{t-1} + diffusion W x_{t-1} + e_t

    Neighbours' innovations e are correlated, and the common shock is an autoregression of its own. Without diffusion
    nothing travels, yet the neighbours' past predicts a node, because it helps to tell the field from the noise. That
    is the CAR-AR(1) model of disease mapping (Rushworth, Lee and Mitchell 2014), and the rival to spillover in
    `compare`. ``fit.tables()["rates"]`` has the smoothed rate of every node at every time step.

    Parameters
    ----------
    diffusion
        Let the field travel along the edges.
    family
        ``"gaussian"`` or ``"student-t"`` measurement noise, ``"poisson"``, ``"negative-binomial"`` or
        ``"bernoulli"``. By default it is selected as in `adjusted`.
    season, harmonics
        The period of a season that all nodes share, or 0 for none, and its number of sine and cosine pairs. By default
        both are selected as in `adjusted`.
    covariates, offset
        The panel's covariates to use (all by default), and one that is an exposure.
    field_network
        The network that the field lies on, if the panel has several.
    prior_sd
        The sd of a normal prior about zero for the diffusion and each coefficient, in place of the scaled defaults.
    priors
        A `Prior`, or a number that fixes it, for any hyperparameter in the fit's summary.

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> fit = sp.fit(sp.DynamicField(family="gaussian"), panel, seed=1)
    >>> list(fit.tables()["rates"])
    ['time', 'node', 'mean', 'sd', 'lower', 'upper']
    """

    methods = ("filter", "nuts")
    has_options = False
    remedies = "A field has one persistence, season and scale throughout; the adjusted model lets them differ."

    def _design(self, panel: Panel) -> FieldDesign:
        model = self.selected_on(panel)
        with one_thread():
            return FieldDesign.of(model, panel)

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> FilteredFieldPosterior:
        return FilteredFieldPosterior.of(self._design(panel))

    def _pilot(self, panel: Panel) -> FilteredFieldPosterior:
        limits = {
            "observations": (panel.values.size, _MOST_SAMPLED),
            "time steps": (len(panel.times), _LONGEST_SAMPLED),
        }
        require_within("A dynamic field by NUTS", limits, 'Use `method="filter"`.')
        return FilteredFieldPosterior.of(self._design(panel))

    def pymc_model(self, panel: Panel, fast: bool) -> "pm.Model":
        from spillover.models.field.pymc_model import build

        if not fast:
            return build(self._design(panel), None)
        pilot = self._pilot(panel)
        return build(pilot.design, pilot.mode)

    def plan(self, panel: Panel, extend: Extension | None) -> SamplingPlan:
        if extend is not None:
            raise InputError("A DynamicField takes no extension. Work on the PyMC model from build().")
        watch = Stopwatch()
        with watch.running():
            pilot = self._pilot(panel)
        from spillover.models.field.pymc_model import build

        def finish(draws: xr.Dataset, rng: np.random.Generator) -> SampledFieldPosterior:
            evidence = pilot.evidence and pilot.evidence.corrected(pilot.evidence_correction())
            found = replace(SampledFieldPosterior.of(pilot.design, draws), evidence=evidence)
            return found if pilot.mode.has_converged else replace(found, evidence=None)

        return SamplingPlan(
            model=build(pilot.design, pilot.mode),
            keep=["coefficients", *(each.name for each in pilot.design.free), "baseline", "common", "field"],
            finish=finish,
            labels=pilot.labels,
            draws=_DRAWS,
            target_accept=_TARGET_ACCEPT,
            seconds=watch.seconds,
            unidentified=("field",),  # the largest of so many R-hats would exceed any threshold by chance
        )

    def restore(self, panel: Panel, saved: Saved) -> Posterior:
        with one_thread():
            design = FieldDesign.of(self, panel, from_variables(Scaling, saved.arrays, "scaling_"))
        if saved.draws is None:
            return FilteredFieldPosterior.restore(design, saved)
        return SampledFieldPosterior.of(design, saved.draws)

    def plug_ins(self, panel: Panel) -> PlugIns:
        return PlugIns(own_lags=(1,), learns_noise=isinstance(self.priors.get("field_sd"), Prior | None))

    def uses_network(self, panel: Panel) -> bool:
        return bool(panel.networks)

    def ablations(self, panel: Panel) -> dict[str, tuple[Trainable, Panel]]:
        if not panel.networks:
            return {}
        priors = {
            name: each for name, each in self.priors.items() if name not in ("diffusion", "field_rho", "smoothness")
        }
        return {
            "no network": (replace(self, diffusion=False, field_network=None, priors=priors), panel.with_networks({}))
        }

    def with_covariate(self, name: str) -> "DynamicField":
        return self if self.covariates is None else replace(self, covariates=(*self.covariates, name))

    def describe(self) -> str:
        family = f", observed as {FAMILIES[self.family].title}" if self.family else ""
        return f"Dynamic field {'with' if self.diffusion else 'without'} diffusion{family}"
