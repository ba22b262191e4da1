"""What the analyses of shocks share: a fit's operators, with as many draws as each analysis can afford."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from spillover.analysis.shocks import impacts, impulses, sizing
from spillover.data.errors import InputError, listing, require_level, require_whole, require_within
from spillover.data.time.calendar import position_of
from spillover.inference.checking.checks import burn_in
from spillover.inference.display.notebooks import Shown
from spillover.inference.results.base import Stage
from spillover.inference.results.fit import Fit
from spillover.models.core.learned import LearnsNetwork
from spillover.models.core.origins import OriginRequest
from spillover.models.core.posterior import HasParents, Propagates
from spillover.models.core.propagation import NonlinearPropagation, Operator, require_room, thinned
from spillover.models.core.summaries import band

_USUAL_DRAWS = 400  # enough for a 90% interval
_SIMULATED_DRAWS = 100  # where each draw's response is itself simulated
_FEWEST_DRAWS = 20  # the least that has a 5% quantile
# The default draws are cut so that one array has at most this many numbers, which keeps an analysis to seconds.
BY_NODE = 10**7
BY_PAIR = 10**6
_MEAN_DRAWS = 200  # for each one-step mean, whose error is then small beside the residual
_ERROR_BUDGET = 5 * 10**7  # those draws x observations, which keeps a large panel to seconds
_MOST_TESTED = 200  # time steps whose errors are tested for correlation, which is enough to show one that matters
_SOLVES = 5  # arrays' worth of work for each probe of an impact, which is solved for by iteration
_MOST_RESPONSES = 10**7  # nodes x hops x horizons in an impulse's table
_MOST_FOLLOWED = 10**5  # time steps of an impulse, each a turn of a Python loop however small the panel
MOST_HORIZON = 10_000  # of effects and connectedness: far beyond any response, and already minutes of work
_MOST_DRAWN = 10**7  # draws x (nodes + time steps) on request; each coefficient's draws take that many numbers
_MOST_CARRIED = 2 * 10**8  # draws x nodes x hops x horizons on request, where each draw has its own response


class SpilloversBase(Shown):
    def __init__(self, fit: Fit, *, level: float = 0.9, draws: int | None = None, seed: int | None = None) -> None:
        if not isinstance(fit, Fit):
            raise InputError(f"Spillovers takes a fit, not {type(fit).__name__}. To open a run folder, use load.")
        require_level(level)
        require_whole("draws", _USUAL_DRAWS if draws is None else draws, 1)
        posterior = fit._posterior
        if not isinstance(posterior, Propagates):
            raise InputError(f"{type(fit.model).__name__} does not say how a shock travels. Fit a NetworkVAR.")
        drawn = {"draws x (nodes + time steps)": (int(draws or 0) * sum(fit.panel.values.shape), _MOST_DRAWN)}
        require_within("An analysis of shocks", drawn if (draws or 0) > _USUAL_DRAWS else {}, "Take fewer `draws`.")
        self.fit = fit
        self.level = level
        self._draws = draws
        self._seed = seed
        self._size = len(fit.panel.nodes)
        self._first = posterior.first_step
        is_dense = isinstance(posterior, LearnsNetwork | HasParents)
        self._count = self._affordable(self._size**2 / BY_NODE if is_dense else 1 / _USUAL_DRAWS)
        self._propagation = posterior.propagation(self._count, fit._rng(Stage.ANALYSING, seed))
        self._is_linear = not isinstance(self._propagation, NonlinearPropagation)
        self.notes: list[str] = list(self._propagation.notes)

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)

    def _affordable(self, share: float) -> int:
        """Draws, if each takes this `share` of what is usual."""
        return self._draws or int(np.clip(1 / share, _FEWEST_DRAWS, _USUAL_DRAWS))

    def _operators(self, positions: Sequence[int], share: float, purpose: str) -> Iterator[Operator]:
        count = min(self._affordable(share), self._count)
        if count < _USUAL_DRAWS and not self._draws:
            self._note(f"To save time, {purpose} {count} draws.")
        return (each.mapped(itemgetter(thinned(self._count, count))) for each in self._propagation.at(positions))

    def _position(self, time: Any) -> int:
        return self._first + (
            len(self.fit.times) - 1 if time is None else position_of(time, self.fit.times, "The time")
        )

    def _positions(self, every: int) -> list[int]:
        require_whole("every", every, 1)
        return list(range(self._position(None), self._first - 1, -every))[::-1]

    @property
    def _units(self) -> np.ndarray:
        spread = self.fit.panel.transform.spread
        return np.ones(self._size) if spread is None else spread

    @cached_property
    def _values(self) -> np.ndarray:
        values = self._propagation.transformed(self.fit.panel.values)
        if np.isnan(values).any():
            self.notes.append("In averages, remainders and sensitivities, a missing value is its series' mean.")
        return pd.DataFrame(values).pipe(lambda frame: frame.fillna(frame.mean().fillna(np.nanmean(values)))).to_numpy()

    def _bands(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(("mean", "lower", "upper"), band(draws, self.level).reshape(3, -1), strict=True))

    def _by_node(self, named: dict[str, np.ndarray], kind: str) -> pd.DataFrame:
        keys = {"node": self.fit.panel.nodes.repeat(len(named)), kind: np.tile(list(named), self._size)}
        return pd.DataFrame(keys | self._bands(np.stack(list(named.values()), axis=-1)))

    def _ahead(self, first: int, horizon: int) -> list[int]:
        """The time step whose operator acts at each horizon. A response that is too large is refused first."""
        require_whole("The horizon", horizon, 0)
        sample = next(self._propagation.at([first]))
        size = self._size * (impulses.last_hop(sample, horizon) + 1) * (int(horizon) + 1)
        limits = {"nodes x hops x steps": (size, _MOST_RESPONSES), "time steps": (horizon, _MOST_FOLLOWED)}
        require_within("An impulse", limits, "Shorten the horizon.")
        if self._draws and not self._is_linear:
            simulated = {"draws x nodes x hops x steps": (self._draws * size, _MOST_CARRIED)}
            require_within("A simulated impulse", simulated, "Take fewer `draws`, or shorten the horizon.")
        last = self._position(None)
        return [min(first + ahead * self._propagation.has_path, last) for ahead in range(horizon + 1)]

    def _along(self, positions: list[int]) -> list[Operator]:
        """For a response over these time steps, which may repeat."""
        distinct, horizon = sorted(set(positions)), len(positions) - 1
        sample = next(self._propagation.at(positions[:1]))
        width = self._size * (impulses.last_hop(sample, horizon) + 1)
        share = width * max(min(sample.reach, horizon), 1) / BY_NODE if sample.shared_network is None else 1e-9
        share = share if self._is_linear else max(width * horizon / BY_NODE, 1 / _SIMULATED_DRAWS)
        known = dict(zip(distinct, self._operators(distinct, share, "the response has"), strict=True))
        return [known[row] for row in positions]

    def _dense(self, positions: Sequence[int], purpose: str, steps: int = 1) -> Iterator[Operator]:
        """For an analysis of every pair, at this many time `steps` in all."""
        share = self._size**2 * max(steps / 10, 1) / BY_PAIR
        require_room(2 * min(self._affordable(share), self._count), self._size)
        return self._operators(positions, share, purpose)

    def _over_time(self, positions: list[int], draws: Sequence[np.ndarray], **more: Any) -> pd.DataFrame:
        return pd.DataFrame({"time": self.fit.panel.times[positions], **self._bands(np.transpose(draws)), **more})

    def _lags(self, operator: Operator, row: int) -> np.ndarray:
        return self._values[np.maximum(row - 1 - np.arange(operator.reach), 0)]

    def _errors_from(self, start: int) -> np.ndarray:
        """(T, N): the one-step errors from this position on, as the operators act on them."""
        fit, transformed = self.fit, self._propagation.transformed
        rng = fit._rng(Stage.ANALYSING, self._seed)
        observed = fit.panel.values[start:]
        count = int(np.clip(_ERROR_BUDGET // observed.size, _FEWEST_DRAWS, _MEAN_DRAWS))
        origins = fit._posterior.origins(fit.panel, OriginRequest(start, in_sample=True), rng)
        means = np.array([next(each.roll(1, count, rng)).distribution.mean.mean(axis=0) for each in origins])
        return transformed(observed) - transformed(means)

    @cached_property
    def _errors(self) -> np.ndarray:
        return self._errors_from(self._first)

    @cached_property
    def _neighbours_correlation(self) -> float | None:
        """Moran's I of the recent one-step errors, if it is clearly not zero on some known network."""
        panel, length = self.fit.panel, len(self.fit.times)
        if not panel.networks or self.fit._posterior.has_extra_term:
            return None
        start = self._first + max(min(burn_in(length), length - 1), length - _MOST_TESTED)
        errors, times = self._errors_from(start), panel.times[start:]
        return sizing.clear_correlation(
            errors, [each.replaced(normalize=True).at(times) for each in panel.networks.values()]
        )

    def _with_covariate(self, covariate: str, position: int) -> Operator:
        """The operator at this position, once it is known to hold the covariate's whole effect."""
        panel = self.fit.panel
        if not isinstance(covariate, str) or covariate not in panel.covariates:
            known = f"It has {listing(panel.covariates)}." if panel.covariates else "It has none; give `covariates`."
            raise InputError(f"The panel has no covariate {covariate!r}. {known}")
        if reason := self._propagation.nonlinear_covariates.get(covariate):
            raise InputError(
                f"{covariate} has no single direct or indirect effect, since {reason}. Read its coefficients in the "
                "fit's summary."
            )
        if covariate not in next(self._propagation.at([position])).covariates:
            raise InputError(f"{covariate} has no coefficient in this model: it is an offset or a total, or is unused.")
        width = self._size if self._size <= impacts.MOST_EXACT else _SOLVES * impacts.PROBES
        return next(self._operators([position], self._size * width / BY_NODE, "the impacts have"))

    @property
    def _covariates(self) -> list[str]:
        """Those that have a coefficient, whether or not they have impacts."""
        linear = next(self._propagation.at([self._position(None)])).covariates
        return [*linear, *self._propagation.nonlinear_covariates]
