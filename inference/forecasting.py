"""Forecasts: labelled joint draws of the next time steps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from spillover.data.covariates import align_groups
from spillover.data.errors import (
    InputError,
    StatisticalWarning,
    listing,
    require_choice,
    require_level,
    require_whole,
)
from spillover.data.labels import as_names, locate
from spillover.data.panel import Panel
from spillover.data.places import Places
from spillover.data.time.calendar import as_coordinate
from spillover.data.transforms import SCALES
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.executors import require_memory
from spillover.models.core.posterior import Posterior, explosive_harm

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_USUAL_DRAWS = 4000  # which gives a 1% quantile 40 draws
_FEWEST_DRAWS = 100  # by default, however large the panel
_USUAL_VALUES = 10**8  # draws x horizon x nodes by default: 0.8 GB
_MOST_VALUES = 10**9  # and on request: 8 GB
EXPLOSIVE = 100  # times the data's largest absolute value, which no stable path reaches
_MOST_HORIZON = 10**5  # time steps, each a turn of a Python loop however small the panel
_BYTES_PER_VALUE = 20  # at the peak: the paths, and the copies that rescale and sort them
_PLOTTED = 6  # nodes, as many as fit a screen
HUB_LEVELS = (0.01, 0.025, *(each / 20 for each in range(1, 20)), 0.975, 0.99)


def ranks_of(count: int, levels: np.ndarray) -> np.ndarray:
    """The places of these quantiles among sorted draws."""
    return np.maximum(np.ceil(count * levels - 1e-9).astype(int) - 1, 0)


def quantile_ranks(count: int, level: float) -> np.ndarray:
    """Those of the median, the lower and the upper bound."""
    return ranks_of(count, np.array([0.5, (1 - level) / 2, (1 + level) / 2]))


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Shown):
    """Joint predictive draws.

    Attributes
    ----------
    values
        (draw, time, node) as a plain array; `draws` is the same with labels.
    times, history
        The labels of the forecast time steps, and the observed data on the same `scale`.
    notes, warnings
        What was approximated, and what may make the forecast unreliable.
    """

    values: np.ndarray
    times: pd.Index
    history: pd.DataFrame
    scale: str
    notes: list[str]
    warnings: list[str]
    _excluded: pd.Index
    _places: Places | None = None
    _screening: pd.DataFrame | None = None

    @property
    def draws(self) -> xr.DataArray:
        """`values`, labelled by time and node."""
        coords = {"time": np.asarray(as_coordinate(self.times)), "node": np.asarray(self.history.columns)}
        return xr.DataArray(self.values, coords, ("draw", "time", "node"), name="forecast")

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """Summarise the draws. The quantiles are drawn values, so those of counts are whole numbers.

        Parameters
        ----------
        level
            The probability that each central predictive interval holds.

        Returns
        -------
        pandas.DataFrame
            ``time, node, horizon, mean, median, lower, upper``.
        """
        require_level(level)
        count, horizon, nodes = self.values.shape
        quantiles = self._ranked(quantile_ranks(count, level))
        return pd.DataFrame(
            {
                "time": self.times.repeat(nodes),
                "node": np.tile(self.history.columns, horizon),
                "horizon": np.arange(1, horizon + 1).repeat(nodes),
                "mean": self.values.mean(axis=0).ravel(),
                **dict(zip(("median", "lower", "upper"), quantiles.reshape(-1, 3).T, strict=True)),
            }
        )

    def _ranked(self, ranks: np.ndarray) -> np.ndarray:
        """(time, node, rank)"""
        return np.array([np.sort(row.T.copy())[:, ranks] for row in self.values.swapaxes(0, 1)])

    def quantiles(self, levels: Sequence[float] = HUB_LEVELS) -> pd.DataFrame:
        """The quantiles of each node and horizon, as the long table that forecast hubs take.

        Parameters
        ----------
        levels
            Their probabilities; by default the hubs' usual 23.

        Returns
        -------
        pandas.DataFrame
            ``reference_date, target, horizon, target_end_date, location, output_type, output_type_id, value``. The
            reference date is the last observed time, and the target is ``"value"``: give it the hub's own name.
        """
        try:
            chosen = np.unique(np.array(levels, dtype=float))
        except (TypeError, ValueError):
            chosen = np.array([])
        if not (len(chosen) and ((chosen > 0) & (chosen < 1)).all()):
            raise InputError(f"The quantiles' levels must lie between 0 and 1, as in 0.1, 0.5, 0.9, not {levels!r}.")
        count, horizon, nodes = self.values.shape
        return pd.DataFrame(
            {
                "reference_date": self.history.index[-1],
                "target": "value",
                "horizon": np.arange(1, horizon + 1).repeat(nodes * len(chosen)),
                "target_end_date": self.times.repeat(nodes * len(chosen)),
                "location": np.tile(self.history.columns.repeat(len(chosen)), horizon),
                "output_type": "quantile",
                "output_type_id": np.tile(chosen, horizon * nodes),
                "value": self._ranked(ranks_of(count, chosen)).ravel(),
            }
        )

    def covariance(self, horizon: int = 1) -> pd.DataFrame:
        """The nodes' covariance over the draws.

        Parameters
        ----------
        horizon
            How many steps ahead.

        Returns
        -------
        pandas.DataFrame
            Node by node.
        """
        if horizon not in range(1, len(self.times) + 1):
            raise InputError(f"The horizon must be from 1 to {len(self.times)}, not {horizon}.")
        nodes = self.history.columns
        return pd.DataFrame(np.atleast_2d(np.cov(self.values[:, horizon - 1].T)), nodes, nodes)

    def total(self, groups: Any = None) -> "Forecast":
        """Sum each draw over the nodes, so that the intervals allow for their dependence.

        Parameters
        ----------
        groups
            A mapping from node to group. By default there is one, ``total``.

        Returns
        -------
        Forecast
            With a series for each group.
        """
        nodes = self.history.columns
        member = pd.Index(["total"] * len(nodes)) if groups is None else align_groups(groups, nodes, self._excluded, [])
        names, notes = member.unique().rename("node"), self.notes
        is_lost = np.isnan(self.values).all(axis=(0, 1))
        if is_lost.any():
            notes = [*notes, f"The sums leave out {listing(nodes[is_lost])}, for which there is no forecast."]
        chosen = {
            name: (member == name) & ~is_lost if not is_lost[member == name].all() else member == name for name in names
        }
        values = np.stack([self.values[..., each].sum(axis=-1) for each in chosen.values()], axis=-1)
        sums = {name: self.history.loc[:, each].sum(axis=1, skipna=False) for name, each in chosen.items()}
        history = pd.DataFrame(sums)
        return replace(self, values=values, history=history.set_axis(names, axis=1), notes=notes, _places=None)

    def explosion_probability(self, limit: float | None = None) -> pd.Series:
        """The share of the paths in which some node passes a limit in size.

        Parameters
        ----------
        limit
            By default 100 times the largest size in the data.

        Returns
        -------
        pandas.Series
            By horizon.
        """
        if limit is None:
            limit = EXPLOSIVE * (np.nanmax(np.abs(self.history.to_numpy())) or 1.0)
        beyond = (np.fmax.reduce(self.values, axis=2) > limit) | (np.fmin.reduce(self.values, axis=2) < -limit)
        return pd.Series(beyond.mean(axis=0), pd.RangeIndex(1, len(self.times) + 1, name="horizon"), name="probability")

    def plot(self, nodes: Sequence[str] | None = None, *, level: float = 0.9) -> "Figure":
        """Draw the recent past and the forecast.

        Parameters
        ----------
        nodes
            By default six, from the largest to the smallest.
        level
            The probability that each central predictive interval holds.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if nodes is None:
            order = np.argsort(-self.history.mean().to_numpy(), kind="stable")
            chosen = order[np.unique(np.linspace(0, len(order) - 1, _PLOTTED).round().astype(int))]
        else:
            names = as_names([nodes] if isinstance(nodes, str) else nodes)
            chosen = locate(names, self.history.columns, "The plot", [])
        part = replace(self, values=self.values[..., chosen], history=self.history.iloc[:, chosen])
        return plots.fans(part.history, part.summary(level=level), level)

    def __repr__(self) -> str:
        count, horizon, nodes = self.values.shape
        return f"<Forecast: {count} draws of {horizon} time steps of {nodes} nodes, on the {self.scale} scale>"


def _count_draws(draws: int | None, size: int, notes: list[str]) -> int:
    if draws is None:
        draws = min(_USUAL_DRAWS, max(_USUAL_VALUES // size, _FEWEST_DRAWS))
        if draws < _USUAL_DRAWS:
            notes.append(f"To save memory the forecast has {draws} draws, not {_USUAL_DRAWS}; set draws for more.")
    require_whole("draws", draws, 1)
    if draws * size > _MOST_VALUES:
        raise InputError(
            f"A forecast is limited to {_MOST_VALUES:,} values (draws x horizon x nodes), and this one has "
            f"{draws * size:,}. Take fewer draws or a shorter horizon."
        )
    require_memory("This forecast", draws * size * _BYTES_PER_VALUE, "Take fewer `draws` or a shorter horizon.")
    return draws


def forecast(
    posterior: Posterior,
    panel: Panel,
    horizon: int,
    scale: str,
    draws: int | None,
    rng: np.random.Generator,
    options: dict[str, Any],
    notes: list[str],
) -> Forecast:
    require_whole("The horizon", horizon, 1, _MOST_HORIZON)
    require_choice("scale", scale, SCALES)
    count = _count_draws(draws, horizon * len(panel.nodes), notes)
    with np.errstate(over="ignore", invalid="ignore"):
        paths = posterior.simulate(panel, horizon, count, rng, **options)
    values = paths.values if scale == "modelled" else panel.transform.unstandardize(paths.values)
    if scale == "original":
        unknown = np.full((horizon, len(panel.nodes)), np.nan)
        values = panel.transform.to_original(values, np.vstack([panel.original, unknown]))
    history, times, notes = panel.to_frame(scale=scale), panel.future_times(horizon), notes + paths.notes
    result = Forecast(
        values[:, -horizon:], times, history, scale, notes, [], panel.excluded, panel.places, panel.screen()
    )
    if (chance := result.explosion_probability().max()) > 0:
        result.warnings.append(
            f"{chance:.2%} of the paths explode, passing {EXPLOSIVE} times the largest value in the data. "
            f"{explosive_harm(chance)} {paths.remedy}"
        )
    result.warnings.extend(paths.warnings)
    if (lost := np.isnan(result.values).any(axis=(0, 1))).any():
        result.warnings.append(
            f"No forecast for {listing(panel.nodes[lost])}: a path overflowed, or there is no recent level to add "
            "differences to. Shorten the horizon, or forecast on the transformed scale."
        )
    for message in result.warnings:
        warnings.warn(message, StatisticalWarning, stacklevel=3)
    return result
