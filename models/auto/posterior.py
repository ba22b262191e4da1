"""A fitted pool. Its forecasts are the mixture's; its coefficients are those of the candidate with the most weight."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, counted
from spillover.data.panel import Panel
from spillover.models.auto.design import Candidates
from spillover.models.auto.filter import Pool, PoolForecaster
from spillover.models.network_var import forecast
from spillover.models.network_var.extended import ExtendedPosterior, fields_around
from spillover.models.network_var.filter import smoothed
from spillover.models.network_var.kalman_posterior import KalmanPosterior
from spillover.models.posterior import Evidence, FilteredPosterior, Paths, Replicas, Saved
from spillover.models.propagation import Propagation

if TYPE_CHECKING:
    from spillover.models.auto.model import Auto

_NOTES = [
    "Forecasts come from the whole pool. The coefficients are those of the candidate with the most weight.",
    "The evidence is the product of the pool's one-step densities. The season and the scale of the grid were read "
    "from these same rows, which flatters it a little.",
]


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolPosterior(PoolForecaster, ExtendedPosterior, FilteredPosterior):
    model: "Auto"
    lead: int  # the candidate whose posterior `regression` is
    weights: np.ndarray  # (T, candidate) after each row
    last_weights: np.ndarray  # (candidate, width)

    @classmethod
    def of(cls, model: "Auto", candidates: Candidates, panel: Panel, rng: np.random.Generator) -> Self:
        pool = Pool(candidates, panel)
        lead = int(pool.weights[-1].sum(axis=1).argmax())
        leading = pool.filter(lead)
        cells_used = leading.space.used.sum(axis=0)
        regression = KalmanPosterior.of(smoothed(leading.space, leading.values, leading.online), cells_used, rng)
        total = sum(pool.log_density(row, True) for row in range(regression.first_row, len(panel.times)))
        evidence = Evidence(total, 0.0, "one-step densities of the pool of approximate filters")
        shared = fields_around(
            regression,
            model=model,
            labels=regression.labels | {"candidate": [each.name for each in candidates.members]},
            evidence=evidence.plus(panel.transform.log_jacobian(cells_used)),
            notes=_NOTES + regression.notes,
        )
        weights = pool.weights[1:].sum(axis=2)
        return cls(**shared, candidates=candidates, lead=lead, weights=weights, last_weights=pool.weights[-1])

    def advance(self, panel: Panel, rng: np.random.Generator) -> "PoolPosterior":
        """All rows are filtered again, which gives the earlier ones the weights that they had."""
        try:
            self.family.validate(panel)
        except InputError:
            fresh = self.model.filter(panel, "filter", rng, None)
            return replace(fresh, notes=["The new rows ruled out the family, so all was chosen again.", *fresh.notes])
        return self.of(self.model, self.candidates, panel, rng)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        parts = [
            forecast.onward(each.filter.space, each.start(len(panel.times), rng), horizon, rng, **options)
            for each in Pool(self.candidates, panel).shares(self.last_weights, count, rng)
        ]
        paths = forecast.with_remarks(parts)
        return paths._replace(values=paths.values[rng.permutation(count)])

    def replicate(self, from_prior: bool, count: int, rng: np.random.Generator) -> Replicas:
        regression = self.regression
        if from_prior and regression.noise.is_discounted:  # PyMC's volatility is a random walk, with its own priors
            priors = {name: each for name, each in regression.model.priors.items() if name != "noise_sd"}
            regression = replace(regression, model=replace(regression.model, priors=priors))
        return regression.replicate(from_prior, count, rng)

    def propagation(self, count: int, rng: np.random.Generator) -> Propagation:
        found = super().propagation(count, rng)
        return replace(found, notes=(*found.notes, "This is the pool's candidate with the most weight."))

    def tables(self, level: float, filtered: bool) -> dict[str, xr.Dataset]:
        pool = xr.Dataset({"weight": (("time", "candidate"), self.weights)})
        return super().tables(level, filtered) | {"pool": pool}

    def findings(self, level: float) -> list[str]:
        lead, names, weights = self.regression.model, self.labels["candidate"], self.weights[-1]
        season = "no season"
        if lead.season:
            season = f"a season of {lead.season:g} rows with {counted(lead.harmonics, 'harmonic')}"
        heaviest = "; ".join(f"{names[index]} ({weights[index]:.0%})" for index in np.argsort(-weights)[:3])
        chosen = (
            f"Chose the {self.family.title} family and {season}, and pooled {len(names)} "
            f"specifications. The heaviest: {heaviest}."
        )
        return [*super().findings(level), chosen]

    def to_arrays(self) -> xr.Dataset:
        own = {
            "lead": self.lead,
            "pool_weights": (("time", "candidate"), self.weights),
            "last_weights": (("candidate", "width"), self.last_weights),
        }
        return super().to_arrays().assign(self.candidates.to_arrays()).assign(own)

    @classmethod
    def restore(cls, model: "Auto", panel: Panel, saved: Saved) -> Self:
        candidates = Candidates.restore(saved.arrays)
        lead = int(saved.arrays["lead"])
        regression = KalmanPosterior.restore(candidates.members[lead].model, panel, saved)
        return cls(
            **fields_around(regression, model=model),
            candidates=candidates,
            lead=lead,
            weights=saved.arrays["pool_weights"].to_numpy(),
            last_weights=saved.arrays["last_weights"].to_numpy(),
        )
