"""Baselines for backtests, each fitted afresh at every origin: the naive forecasts, and those of Papamichalis, Ruane
and Papamichalis (2025).

In the latter, continuous data get Gaussian noise, and counts the Poisson family on log(1 + count) lags.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from spillover.data.errors import require_whole
from spillover.data.panel import Panel
from spillover.filters.likelihoods.densities import density_terms
from spillover.models import gaps
from spillover.models.auto.direct.design import strongest_first
from spillover.models.auto.direct.distribution import QuantilePredictive, jittered, shape_of
from spillover.models.core.model import Trainable
from spillover.models.core.origins import Forecaster, Origin, OriginRequest, Simulated
from spillover.models.network_var.forecasting.simulator import cap_for
from spillover.models.parts.families import FAMILIES, Family
from spillover.models.parts.observation.predictive import IndependentPredictive
from spillover.models.selection.seasons import season_of

_MOST_ITERATIONS = 50  # of Fisher scoring, which usually needs far fewer
_AR_TOLERANCE = 1e-6  # scoring stops when no linear predictor moves by more
_LEVEL_TOLERANCE = 1e-4  # the same for the spatial levels, in noise sds
_PRIOR_SD = 2.5  # of a coefficient on a link's scale, where a flat prior could diverge
_EXACT_FIT = 1e-24  # residual squares below this share of the data's are rounding error, and give no forecast
_MOST_SPATIAL_NODES = 2000  # each origin factorises dense N by N matrices
_MOST_VAR_NODES = 150  # each origin inverts N such matrices
_SPARE_VAR_STEPS = 4  # beyond one for each node: the intercept, and three degrees of freedom for a finite variance
_SHORTEST_WINDOW = 5  # which leaves an AR(1) as many
_SPATIAL_SHARE = 0.9  # of the precision that comes from the neighbours; below 1 the prior is proper
_FIELD_PRECISIONS = 4.0 ** np.arange(-3, 5)  # relative to the noise's, from hardly any smoothing to nearly full pooling


@dataclass(frozen=True, eq=False, kw_only=True)
class _Refitted(Forecaster):
    """It holds no estimates, since `roll(panel, first, end, ...)` refits the time steps from `first` to `end`."""

    roll: Callable[..., Iterator[Simulated]]

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        first = 0 if request.hidden is None else int(request.hidden.all(axis=1).argmin())
        return (Origin(partial(self.roll, panel, first, end), np.nan) for end in range(request.start, len(panel.times)))


@dataclass(frozen=True)
class Baseline(Trainable):
    family: str

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def family_on(self, panel: Panel) -> Family:
        return self._family

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster:
        return _Refitted(first_step=1, roll=self._roll)

    @abstractmethod
    def _roll(
        self, panel: Panel, first: int, end: int, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]: ...

    def _step(self, predictor: np.ndarray, sd: np.ndarray | float, cap: float, rng: np.random.Generator) -> Simulated:
        limit = np.log(cap) if self._family.is_count else np.inf
        capped = np.minimum(predictor, limit)
        values = np.where(np.isnan(capped), np.nan, self._family.sample(np.nan_to_num(capped), sd, 0.0, rng))
        return Simulated(values, IndependentPredictive(self._family, capped, sd, 0.0), (predictor > limit).any(axis=1))


@dataclass(frozen=True)
class Autoregression(Baseline):
    """Each node's own regression on its last value, or if `is_vector` on every node's.
    Gaussian data get least squares and its Student-t predictive. A missing lag is the last known value."""

    is_vector: bool = False

    def _design(self, lags: np.ndarray) -> np.ndarray:
        """(..., N) to (N, ..., K)."""
        slopes = np.moveaxis(lags, -1, 0)[..., None]
        if self.is_vector:
            slopes = np.broadcast_to(lags, (lags.shape[-1], *lags.shape))
        return np.concatenate([np.ones((*slopes.shape[:-1], 1)), slopes], axis=-1)

    def _posterior(self, design: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fisher scoring for all nodes at once: the mode, the inverse information, and the squared residuals."""
        family, seen = self._family, ~np.isnan(response)
        prior = np.eye(design.shape[2]) * (0.0 if family.is_continuous else _PRIOR_SD**-2)
        centre, mode = np.zeros(design.shape[2]), np.zeros(design.shape[::2])
        centre[0] = family.centre(response[seen])
        mode[:] = centre
        density = family.observation_density.at()
        for _ in range(_MOST_ITERATIONS):
            terms = density_terms(density, response, np.matvec(design, mode), np.ones(response.shape))
            covariance = np.linalg.pinv((design.mT * terms.weight[:, None]) @ design + prior, hermitian=True)
            move = np.matvec(covariance, np.vecmat(terms.score, design) - (mode - centre) @ prior)
            longest = np.abs(np.matvec(design, move)).max(axis=1, keepdims=True)
            mode += move if family.is_continuous else move / np.maximum(longest, 1)
            if family.is_continuous or longest.max() < _AR_TOLERANCE:
                break
        return mode, covariance, np.nansum((response - np.matvec(design, mode)) ** 2, axis=1)

    def _roll(
        self, panel: Panel, first: int, end: int, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        values = panel.values[max(first - 1, 0) : end]
        link = np.log1p if self._family.is_count else np.asarray
        lags = link(gaps.carried_forward(values, np.nan_to_num(gaps.first_observed(values), nan=np.nanmean(values))))
        centre = lags.mean(axis=0)
        spread = np.where((np.ptp(lags, axis=0) > 0) & self._family.is_continuous, lags.std(axis=0), 1.0)
        design = self._design((lags[:-1] - centre) / spread)
        response = np.array(values[1:].T, order="C")
        mode, covariance, squares = self._posterior(design, response)
        sd = np.ones((count, len(mode)))
        if self._family.is_continuous:
            dof = (~np.isnan(response)).sum(axis=1) - design.shape[2]
            is_estimable = (dof > 0) & (squares > _EXACT_FIT * np.nansum(response**2))
            sd = np.sqrt(np.where(is_estimable, squares, np.nan) / rng.chisquare(np.maximum(dof, 1), sd.shape))
        sizes, axes = np.linalg.eigh(covariance)
        noise = rng.standard_normal((len(mode), count, design.shape[2])) * np.sqrt(np.maximum(sizes, 0))[:, None]
        coefficients = mode[:, None] + sd.T[..., None] * (noise @ axes.mT)
        last = np.tile(lags[-1], (count, 1))
        for _ in range(horizon):
            predictor = np.vecdot(self._design((last - centre) / spread), coefficients).T
            step = self._step(predictor, sd, cap_for(np.nanmax(values)), rng)
            last = np.where(np.isnan(step.values), last, link(step.values))
            yield step


@dataclass(frozen=True)
class SpatialEffects(Baseline):
    """A constant level for each node, drawn from a Gaussian Markov random field on the network (Leroux, Lei and Breslow
    2000). The field's scale is chosen by Laplace's approximation to the marginal likelihood."""

    def _structure(self, panel: Panel, end: int) -> np.ndarray:
        weights = next(iter(panel.networks.values())).until(panel.times[end - 1]).matrices[-1]
        links = (abs(weights) + abs(weights).T) / 2
        laplacian = sparse.csgraph.laplacian(links / (links.data.mean() if links.nnz else 1)).toarray()
        return _SPATIAL_SHARE * laplacian + (1 - _SPATIAL_SHARE) * np.eye(len(panel.nodes))

    def _posterior(
        self, precision: np.ndarray, values: np.ndarray, variance: float
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log evidence less a constant, the levels' mode, and the Cholesky root of their precision."""
        from scipy.linalg import cho_solve

        counts, centre = (~np.isnan(values)).sum(axis=0), self._family.centre(values[~np.isnan(values)])
        means, mode = (np.nansum(values, axis=0) / np.maximum(counts, 1))[None], np.zeros(len(counts))
        for _ in range(_MOST_ITERATIONS):
            density = self._family.observation_density.at()
            terms = density_terms(density, means, centre + mode[None], np.full(means.shape, variance))
            root = np.linalg.cholesky(precision + np.diag(counts * terms.weight[0]))
            move = cho_solve((root, True), counts * terms.score[0] - precision @ mode)
            if (longest := np.abs(move).max()) < _LEVEL_TOLERANCE * variance**0.5:
                break
            mode += move if self._family.is_continuous else move / max(longest, 1)
        log_evidence = counts @ terms.log_density[0] - mode @ precision @ mode / 2 - np.log(np.diag(root)).sum()
        return log_evidence, centre + mode, root

    def _roll(
        self, panel: Panel, first: int, end: int, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        from scipy.linalg import solve_triangular

        values, structure = panel.values[first:end], self._structure(panel, end)
        variance = float(pd.DataFrame(values).var().mean()) if self._family.is_continuous else 1.0
        fits = {scale: self._posterior(structure * scale / variance, values, variance) for scale in _FIELD_PRECISIONS}
        _, mode, root = fits[max(fits, key=lambda scale: fits[scale][0] + len(structure) * np.log(scale) / 2)]
        levels = mode + solve_triangular(root.T, rng.standard_normal((len(mode), count))).T
        return (self._step(levels, variance**0.5, cap_for(np.nanmax(values)), rng) for _ in range(horizon))


@dataclass(frozen=True)
class Naive(Baseline):
    """Each node's last known value at the target's phase; under a `period` of one, simply its last. The spread is that
    of the same forecast's past errors, made symmetric."""

    period: int = 1

    def _roll(
        self, panel: Panel, first: int, end: int, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Simulated]:
        values, is_count = panel.values[:end], self._family.is_count
        at_phase = pd.DataFrame(values).groupby(np.arange(end) % self.period).ffill().to_numpy()
        known = gaps.carried_forward(at_phase, np.nan)
        outcomes = jittered(values) if is_count else values
        floor = np.full(values.shape[1], 0.0 if is_count else -np.inf)
        for ahead in range(1, horizon + 1):
            lag = self.period * int(np.ceil(ahead / self.period))
            longest = min(lag, end // 2)  # further back than that, errors are taken to grow as a random walk's do
            errors = np.ma.masked_invalid(outcomes[longest:] - known[:-longest]) * np.sqrt(lag / longest)
            sizes = np.ma.masked_equal(np.abs(errors).mean(axis=0), 0).filled(np.nan)
            shape = shape_of((errors / sizes).filled(np.nan), ahead)
            quantiles = known[end - 1 + ahead - lag] + np.outer(shape - shape[::-1], sizes) / 2
            predictive = QuantilePredictive(quantiles, np.zeros((0, len(sizes))), is_count, floor)
            yield Simulated(predictive.at(rng.standard_normal((count, len(sizes)))), predictive)


def _naive(family: str, panel: Panel, notes: list[str]) -> dict[str, Trainable]:
    if FAMILIES[family].is_bounded:
        notes.append("The naive baselines were left out: they give zeros and ones no probabilities.")
        return {}
    found: dict[str, Trainable] = {"naive": Naive(family)}
    is_count = FAMILIES[family].is_count
    seasons = {} if panel.calendar.is_irregular else strongest_first(panel, is_count, season_of(panel, is_count)[0])
    if seasons:
        found["seasonal naive"] = Naive(family, next(iter(seasons)).period)
        notes.append(f"The seasonal naive forecast repeats the last {next(iter(seasons)).period} time steps.")
    return found


@dataclass(frozen=True, eq=False, kw_only=True)
class _Windowed(Forecaster):
    whole: Forecaster
    window: int

    @property
    def takes_realized_networks(self) -> bool:
        return self.whole.takes_realized_networks

    def origins(self, panel: Panel, request: OriginRequest, rng: np.random.Generator) -> Iterator[Origin]:
        for end in range(request.start, len(panel.times)):
            first = np.flatnonzero(~np.isnan(panel.values[:end]).all(axis=1))[-self.window :][0]
            hidden = np.broadcast_to((np.arange(len(panel.times)) < first)[:, None], panel.values.shape)
            own = OriginRequest(end, hidden=hidden, realized_networks=request.realized_networks)
            yield next(self.whole.origins(panel, own, rng))._replace(log_density=np.nan)


@dataclass(frozen=True)
class Rolling(Trainable):
    """A static model whose coefficients come from the last `window` time steps that have data."""

    model: Trainable
    window: int

    def family_on(self, panel: Panel) -> Family:
        return self.model.family_on(panel)

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        return self.model.prepared(panel, since) if panel.variables else super().prepared(panel, since)

    def uses_network(self, panel: Panel) -> bool:
        return self.model.uses_network(panel)

    def train(self, panel: Panel, rng: np.random.Generator) -> Forecaster:
        whole = self.model.train(panel, rng)
        assert whole is not None  # every static ablation has a filter
        return _Windowed(first_step=whole.first_step, warnings=whole.warnings, whole=whole, window=self.window)


def for_model(
    model: Trainable, panel: Panel, n_steps: int, window: int | None, notes: list[str]
) -> dict[str, tuple[Trainable, Panel]]:
    """The baselines that suit the panel, given `n_steps` before the first origin. `notes` gets the reasons why any are
    left out."""
    own = model.family_on(panel.head(n_steps))
    nodes = len(panel.nodes)
    family = "gaussian" if own.is_continuous else "poisson" if own.is_count else "bernoulli"
    found: dict[str, Trainable] = {"AR(1)": Autoregression(family)}
    if panel.variables:
        notes.append("The spatial baseline was left out: it would pool unlike variables.")
    elif panel.networks and nodes <= _MOST_SPATIAL_NODES:
        found["spatial effects"] = SpatialEffects(family)
    else:
        notes.append(f"The spatial baseline was left out: it needs a network of at most {_MOST_SPATIAL_NODES:,} nodes.")
    if window is not None:
        require_whole("window", window, _SHORTEST_WINDOW)
    if (needed := nodes + _SPARE_VAR_STEPS) <= min(window or n_steps, n_steps - 1) and nodes <= _MOST_VAR_NODES:
        found["VAR(1)"] = Autoregression(family, is_vector=True)
    else:
        notes.append(
            f"The VAR baseline was left out: it needs {needed:,} time steps, and at most {_MOST_VAR_NODES} nodes."
        )
    entries = model.ablations(panel) | {name: (each, panel) for name, each in found.items()}
    if window:
        notes.append(f"The static baselines were fitted on the last {window} time steps before each origin.")
        entries |= {
            name: (Rolling(each, window), data) for name, (each, data) in entries.items() if name != "no network"
        }
    return entries | {name: (each, panel) for name, each in _naive(family, panel.head(n_steps), notes).items()}
