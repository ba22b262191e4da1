"""A fitted pool. Its forecasts are the mixture's; its coefficients are those of the candidate with the most weight."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from spillover.data.errors import InputError, counted, listing
from spillover.data.panel import Panel
from spillover.models.auto import conditioning
from spillover.models.auto.blend import Blend, PoolForecaster
from spillover.models.auto.design import Candidates
from spillover.models.auto.direct.by_variable import Designs, direct_forecasts
from spillover.models.auto.direct.forecast import reach
from spillover.models.auto.filter import Pool, Stacked
from spillover.models.core.evidence import Evidence
from spillover.models.core.findings import Finding
from spillover.models.core.posterior import FilteredPosterior, Paths, Replicas, Saved
from spillover.models.core.propagation import Propagation
from spillover.models.network_var.filtering.filter import smoothed
from spillover.models.network_var.forecasting import forecast
from spillover.models.network_var.results.extended import ExtendedPosterior, fields_around
from spillover.models.network_var.results.kalman_posterior import KalmanPosterior
from spillover.models.selection.support import Support

if TYPE_CHECKING:
    from spillover.models.auto.model import Auto

_NOTES = [
    "Forecasts come from the whole pool. The coefficients are those of the network VAR with the most weight.",
    "The evidence is the product of the network VARs' one-step densities, without the regressions for each horizon; a "
    "backtest scores both. The season and the scale of the grid were selected on the same data, which flatters it a "
    "little.",
]
_WITH_OPTIONS = "`damping` and `cap` act on the network VARs, so this forecast is theirs alone. It is better without."
_JUMP_NOTES = [
    "The regressions took {values} of {nodes} as missing, for a jump far larger than any before it.",
    "A jump in {nodes} is taken as a lasting shift in level. The intervals do not allow for another.",
    "It is too early to tell whether the recent jump in {nodes} will last, so the forecast is wide, and lies between "
    "the old level and the new.",
]
_REMEDY = "Shorten the horizon, or give a longer panel."
_AVERAGE_DRAWS = 200  # of the coefficients' means over time; each costs a pass, and no forecast uses them
_FEWEST_PATHS = 50  # of network VARs that have no weight; they still complete any missing last values
_MOST_KEPT = 200_000  # observations, up to which a fit keeps its filters in memory
_FEWEST_GAINS = 3  # time steps, from which the network's gain has a standard error worth stating


@dataclass(frozen=True)
class NetworkGain(Finding):
    """What the network adds to the mean one-step log score, over the later half of the panel."""

    gain: float
    se: float  # clustered by time step


@dataclass(frozen=True)
class PoolChoice(Finding):
    """What was selected automatically."""

    family: str
    season: float | None
    harmonics: int
    weights: dict[str, float]  # of each candidate, after the last time step
    direct: Designs | None  # None if the direct forecasts are not used
    has_holidays: bool


def _blended(
    blend: Blend, pooled: forecast.SimulatedPaths, horizon: int, count: int, rng: np.random.Generator
) -> tuple[forecast.SimulatedPaths, list[str]]:
    """The mixture's paths, with notes on its weights."""
    end = len(blend.pool.panel.times)
    values = pooled.values[np.arange(count) % len(pooled.values)]  # every path needs any completed time steps
    weights = []
    steps = blend.steps(end, iter(pooled.values[:, -horizon:].swapaxes(0, 1)), count, rng)
    for ahead, step in zip(range(horizon), steps, strict=False):
        values[:, ahead - horizon] = step.values
        weights.append(step.weight)
    is_capped, is_unstable = step.among_kept(pooled.is_capped), step.among_kept(pooled.is_unstable)
    last = f" and {weights[-1]:.0%} at the end" if horizon > 1 else ""
    notes = [f"The network VARs have {weights[0]:.0%} of the weight one step ahead{last}; direct regressions the rest."]
    if horizon > reach(end):
        notes.append(f"The panel is short, so past {counted(reach(end), 'step')} ahead the spread is extrapolated.")
    assert blend.direct is not None
    jumps, nodes = blend.direct.jumps(), blend.pool.panel.nodes
    for text, counts in zip(_JUMP_NOTES, jumps, strict=True):
        if counts.any():
            notes.append(text.format(nodes=listing(nodes[counts > 0]), values=counted(counts.sum(), "value")))
    return pooled._replace(values=values, is_capped=is_capped, is_unstable=is_unstable), notes


def _later_scores(blend: Blend) -> np.ndarray:
    """(T, scored node) one-step log densities of the later half, with the weight that the earlier half gave."""
    half = len(blend.pool.panel.times) // 2
    weight = blend.first_weight(half)
    return logsumexp(blend.one_step_scores[:, half:], axis=0, b=np.array([weight, 1 - weight])[:, None, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolPosterior(PoolForecaster, ExtendedPosterior, FilteredPosterior):
    model: "Auto"
    lead: int  # the candidate whose posterior `regression` is
    weights: np.ndarray  # (T, candidate) after each time step
    last_weights: np.ndarray  # (candidate, width)
    stacked: Stacked | None  # files of format 1 lack it, and have no direct forecasts that would need it
    pool: Pool | None = None  # the filters, which are run again if the fit was saved

    @classmethod
    def of(cls, model: "Auto", pool: Pool, rng: np.random.Generator, executor: Executor | None = None) -> Self:
        candidates, panel = pool.candidates, pool.panel
        total = pool.log_evidence(executor)
        lead = int(pool.stacked.weights[-1].sum(axis=1).argmax())
        leading = pool.filter(lead)
        cells_used = leading.space.used.sum(axis=0)
        passes = smoothed(leading.space, leading.values, leading.online)
        regression = KalmanPosterior.of(passes, cells_used, rng, draws=_AVERAGE_DRAWS)
        evidence = Evidence(total, 0.0, "one-step densities of the pool of approximate filters")
        shared = fields_around(
            regression,
            model=model,
            labels=regression.labels | {"candidate": [each.name for each in candidates.members]},
            evidence=evidence.plus(panel.transform.log_jacobian(cells_used)),
            notes=_NOTES + regression.notes,
            # Each ends with a remedy, which names options that a pool lacks.
            warnings=[f"In the heaviest network VAR: {each.rsplit('. ', 1)[0]}." for each in regression.warnings],
        )
        weights = pool.stacked.weights
        own = {"weights": weights[1:].sum(axis=2), "last_weights": weights[-1], "stacked": pool.stacked}
        return cls(
            **shared, **own, candidates=candidates, lead=lead, pool=pool if panel.values.size <= _MOST_KEPT else None
        )

    def advance(self, panel: Panel, rng: np.random.Generator) -> "PoolPosterior":
        """The whole panel is filtered again, which reproduces the earlier weights."""
        try:
            self.family.validate(panel)
        except InputError:
            fresh = self.model.filter(panel, "filter", rng, None)
            return replace(fresh, notes=["The new data ruled out the family, so all was chosen again.", *fresh.notes])
        return self.of(self.model, Pool(self.candidates, panel), rng)

    def _pool_on(self, panel: Panel) -> Pool:
        return self.pool if self.pool and self.pool.panel is panel else Pool(self.candidates, panel, known=self.stacked)

    def simulate(self, panel: Panel, horizon: int, count: int, rng: np.random.Generator, **options: Any) -> Paths:
        end, blend = len(panel.times), Blend(self._pool_on(panel), horizon)
        is_blended = blend.reach(end) > 0 and not options
        simulated = (blend.simulated_paths(end, count) or _FEWEST_PATHS) if is_blended else count
        pooled = forecast.joined(
            [
                forecast.onward(each.filter.space, each.start(end, rng), horizon, rng, **options)
                for each in blend.pool.shares(self.last_weights, simulated, rng)
            ]
        )
        support = Support.of(panel, not self.family.is_continuous)
        if is_blended:
            pooled, notes = _blended(blend, pooled, horizon, count, rng)
        else:
            notes = [_WITH_OPTIONS if options else "The forecast is the network VARs' alone."]
            notes += ["They do not use `holidays`."] * bool(self.model.holidays)
            values = support.bent(pooled.values, slice(-1, None))
            pooled = pooled._replace(values=values.clip(support.floor[-1], support.ceiling[-1]))
        if isinstance(dates := self.model.holidays, tuple) and dates[-1] <= str(panel.times[-1]):
            notes.append("`holidays` lists no date after the data. Add any that the forecast covers.")
        notes += support.notes(pooled.values)
        paths = forecast.with_diagnostics(pooled, _REMEDY)
        return paths._replace(values=paths.values[rng.permutation(count)], notes=notes + paths.notes)

    def conditioned_by_copula(
        self, panel: Panel, paths: np.ndarray, table: np.ndarray, is_summed: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        errors = None
        if self.candidates.direct and reach(len(panel.times)):
            errors = conditioning.past_errors(direct_forecasts(self.candidates.direct, panel, len(table)), is_summed)
        return conditioning.conditioned(paths, table, errors, panel, self.family, rng)

    @cached_property
    def _network_gain(self) -> list[NetworkGain]:
        """Against the pool without the network. Empty if there is no network, or too little to score."""
        if not self.panel.networks:
            return []
        bare = self.panel.with_networks({})
        chosen = self.model._pool(bare.head(self.candidates.chosen_rows)).candidates
        with_network = _later_scores(Blend(self._pool_on(self.panel)))
        gains = np.ma.masked_invalid(with_network - _later_scores(Blend(Pool(chosen, bare)))).mean(axis=1).compressed()
        if len(gains) < _FEWEST_GAINS:
            return []
        return [NetworkGain(float(gains.mean()), float(gains.std(ddof=1) / np.sqrt(len(gains))))]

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

    def findings(self, level: float) -> list[Finding]:
        lead, weights = self.regression.model, dict(zip(self.labels["candidate"], self.weights[-1], strict=True))
        direct = self.candidates.direct if reach(len(self.panel.times)) else None
        choice = PoolChoice(self.family.title, lead.season, lead.harmonics, weights, direct, bool(self.model.holidays))
        return [*super().findings(level), *self._network_gain, choice]

    def to_arrays(self) -> xr.Dataset:
        own = {
            "lead": self.lead,
            "pool_weights": (("time", "candidate"), self.weights),
            "last_weights": (("candidate", "width"), self.last_weights),
        }
        if self.stacked:
            own["stacking_weights"] = ("before_row", "candidate", "width"), self.stacked.weights
            own["cell_scores"] = ("time", "scored_node"), self.stacked.cell_scores
        return super().to_arrays().assign(self.candidates.to_arrays()).assign(own)

    @classmethod
    def restore(cls, model: "Auto", panel: Panel, saved: Saved) -> Self:
        candidates = Candidates.restore(saved.arrays)
        lead = int(saved.arrays["lead"])
        regression = KalmanPosterior.restore(candidates.members[lead].model, panel, saved)
        stacked = None
        if "cell_scores" in saved.arrays:
            stacked = Stacked(saved.arrays["stacking_weights"].to_numpy(), saved.arrays["cell_scores"].to_numpy())
        return cls(
            **fields_around(regression, model=model),
            stacked=stacked,
            candidates=candidates,
            lead=lead,
            weights=saved.arrays["pool_weights"].to_numpy(),
            last_weights=saved.arrays["last_weights"].to_numpy(),
        )
