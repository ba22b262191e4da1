"""The low-rank VAR on one panel. The state is U and V, (N, R) each; past one lag the (p, R) lag profiles; and any
own lags."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import InputError, require_within
from spillover.filters.walks.walk import Walk
from spillover.models.core.penalties import PlugIns
from spillover.models.core.propagation import Matrix, Operator, require_room, split
from spillover.models.nonlinear.state_space import NonlinearStateSpace, RecentLags, WalkAndNoiseSds
from spillover.models.parts.priors import Parameter, Prior

_MOST_UNKNOWNS = 1200  # in the state, whose covariance is dense
_MOST_WEIGHTS = 10**7  # N^2 T, whose means and sds a fit keeps
_OWN_LAG_SD = 0.5  # a priori, which keeps an own lag mostly within (-1, 1)
_ROW_NORM = 0.5  # the prior's typical norm for a row of all the lags' coefficients, so that most draws are stable
_TOTAL_DRIFT = 0.2  # the prior's median drift of a factor over the whole panel, as a share of its sd


class Factors(NamedTuple):
    """Draws along a first axis, as arrays or tensors."""

    targets: Any  # U
    sources: Any  # V
    profiles: Any
    own: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankStateSpace(NonlinearStateSpace):
    rank: int
    own_lag: bool
    knots: int | str  # for NUTS

    def __post_init__(self) -> None:
        size = len(self.level)
        if self.rank > min(size, len(self.panel.times) - self.first_step):
            raise InputError(f"A rank of {self.rank} is more than the series or the time steps. Lower it.")
        limits = {
            "factor entries": (sum(self._sizes), _MOST_UNKNOWNS),
            "weights over all time steps": (size * self.panel.values.size, _MOST_WEIGHTS),
        }
        require_within("LowRankVAR", limits, "Lower the rank, or give fewer series.")

    @cached_property
    def _sizes(self) -> list[int]:
        """Of each of the `Factors` in the state."""
        size, lags = len(self.level), self.first_step
        return [size * self.rank, size * self.rank, lags * self.rank if lags > 1 else 0, size if self.own_lag else 0]

    @cached_property
    def _spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.cumsum([0, *self._sizes]))]

    @cached_property
    def prior_sd(self) -> np.ndarray:
        factor = (_ROW_NORM / np.sqrt(self.rank * len(self.level))) ** 0.5
        return np.repeat([factor, factor, self.first_step**-0.5, _OWN_LAG_SD], self._sizes)

    def factors(self, states: Any) -> Factors:
        size = len(self.level)
        targets, sources, profiles, own = (states[:, span] for span in self._spans)
        return Factors(
            targets.reshape((-1, size, self.rank)),
            sources.reshape((-1, size, self.rank)),
            profiles.reshape((-1, self.first_step, self.rank)) if self.first_step > 1 else np.ones((1, 1, self.rank)),
            own if self.own_lag else np.zeros((1, size)),
        )

    @property
    def names(self) -> list[str]:
        return ["mean_row_sum", "mean_own_weight"]

    def plug_ins(self) -> PlugIns:
        """A few factors leave most of the means as well known as if the time steps were independent."""
        return PlugIns(means=True, own_lags=[1] if self.own_lag else [], has_intercept=False)

    def parameters(self) -> list[Parameter]:
        drift = Prior("log-normal", median=_TOTAL_DRIFT / np.sqrt(len(self.panel.times)), sigma=1.5)
        return [*super().parameters(), Parameter("state_sd", drift)]

    def walk(self, values: WalkAndNoiseSds) -> Walk:
        sd = self.prior_sd[None]
        return Walk(np.zeros(sd.shape), sd, values.state_sd * sd)

    def start(self) -> np.ndarray:
        """Reduced-rank ridge regression; at zero, every derivative vanishes."""
        observed = np.nan_to_num(self.observed)
        size, lags = len(self.level), self.first_step
        design = np.hstack([observed[lags - order : -order] for order in range(1, lags + 1)])
        ridge = size * (self.unit / _ROW_NORM) ** 2 * np.eye(size * lags)
        slopes = np.linalg.solve(design.T @ design + ridge, design.T @ observed[lags:])
        own = np.diag(slopes) * self.own_lag
        slopes = slopes - np.eye(*slopes.shape) * own
        targets = np.linalg.svd(design @ slopes, full_matrices=False)[2][: self.rank].T
        left, sizes, right = np.linalg.svd((slopes @ targets).T.reshape(self.rank, lags, size), full_matrices=False)
        profiles = left[:, :, 0].T
        sources = right[:, 0].T * (profiles if lags == 1 else 1)
        scale = np.sqrt(sizes[:, 0])
        parts = targets * scale, sources * scale, profiles, own
        return np.concatenate([part.ravel()[:length] for part, length in zip(parts, self._sizes, strict=True)])

    def mean(self, states: Any, recent: RecentLags) -> Any:
        targets, sources, profiles, own = self.factors(states)
        reached: Any = sum(
            profiles[:, index] * (sources * lag[..., None]).sum(axis=1) for index, lag in enumerate(recent.lags)
        )
        return (targets * reached[:, None]).sum(axis=-1) + own * recent.lags[0]

    def jacobian(self, state: np.ndarray, recent: RecentLags) -> np.ndarray:
        targets, sources, profiles, _ = (each[0] for each in self.factors(state[None]))
        lags = np.array(recent.lags)
        blocks = [
            np.eye(len(targets))[:, :, None] * (profiles * (lags @ sources)).sum(axis=0),
            targets[:, None] * (lags.T @ profiles),
        ]
        if len(lags) > 1:
            blocks.append(targets[:, None] * (lags @ sources))
        if self.own_lag:
            blocks.append(np.diag(lags[0]))
        return np.hstack([each.reshape(len(targets), -1) for each in blocks])

    def _matrix(self, states: np.ndarray, lags: slice) -> np.ndarray:
        """(draw, N, N), summed over these lags."""
        targets, sources, profiles, own = self.factors(states)
        matrix = (targets * profiles[:, lags].sum(axis=1)[:, None]) @ sources.mT
        return matrix if lags.start else matrix + own[:, None] * np.eye(len(self.level))

    def identified(self, states: np.ndarray) -> np.ndarray:
        total = self._matrix(states, slice(0, None))
        size = len(self.level)
        own = np.einsum("dii->d", total) / size
        return np.column_stack([total.sum(axis=(1, 2)) / size - own, own, total.reshape(len(total), -1)])

    def labelled_weights(self, states: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        """The coefficients summed over the lags, for states along these `dims`."""
        nodes = np.array(self.panel.nodes, dtype=object)
        weights = self._matrix(states.reshape(-1, states.shape[-1]), slice(0, None))
        weights = weights.reshape(*states.shape[:-1], len(nodes), len(nodes))
        return xr.DataArray(weights, {"target": nodes, "source": nodes}, (*dims, "target", "source"))

    def operator(self, states: np.ndarray, noise_sd: float) -> Operator:
        size = len(self.level)
        require_room(len(states), size)
        networks: dict[str, Matrix] = {}
        terms = []
        for lag in range(self.first_step):
            terms += split(lag + 1, self._matrix(states, slice(lag, lag + 1)), networks)
        return Operator(
            size,
            len(states),
            terms,
            networks,
            lambda: noise_sd**2 * np.eye(size),
            noise_product=lambda vector: noise_sd**2 * vector,
        )
