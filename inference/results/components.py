"""A fit's mean, split into its endemic part and those of its own and its neighbours' lags."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, require_choice, require_level, require_whole, with_near_matches
from spillover.inference.display import plots
from spillover.inference.results.base import FitBase, Stage
from spillover.models.core.posterior import Components, HasComponents
from spillover.models.core.summaries import band
from spillover.models.options import as_tuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BUDGET = 2 * 10**7  # draws x observations, which takes a few seconds
_FEWEST_DRAWS = 100  # however large the panel; enough for a 90% interval to two digits
_MOST_DRAWS = 1000  # however small
_PLOTTED_NODES = 5  # beside the total, by default


def _table(draws: np.ndarray, index: pd.Index, level: float) -> pd.DataFrame:
    """From (draw, ..., component) sums."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = band(draws / draws.sum(axis=-1, keepdims=True), level)
        mean, lower, upper = band(draws, level)
        share = mean / mean.sum(axis=-1, keepdims=True)
    columns = {"mean": mean, "lower": lower, "upper": upper}
    columns |= {"share": share, "share_lower": shares[1], "share_upper": shares[2]}
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)


class FitWithComponents(FitBase):
    def _split(self, draws: int | None, seed: int | None) -> Components:
        if not isinstance(self._posterior, HasComponents):
            raise InputError(f"{type(self.model).__name__} has no endemic and epidemic components. Use a NetworkVAR.")
        if draws is None:
            draws = int(np.clip(_BUDGET // self.panel.values.size, _FEWEST_DRAWS, _MOST_DRAWS))
        require_whole("draws", draws, 2)
        return self._posterior.components(draws, self._rng(Stage.SPLITTING, seed))

    @cached_property
    def _components(self) -> Components:
        return self._split(None, None)

    def components(
        self, by: str | None = None, *, level: float = 0.9, draws: int | None = None, seed: int | None = None
    ) -> pd.DataFrame:
        """Split the fitted mean into ``endemic``, ``own`` and one part for each network.

        The endemic part is what would remain if all lags were zero. The split is exact under the additive link and for
        continuous data. Under other links, the rest is divided in proportion to what each lag adds to the predictor.

        Parameters
        ----------
        by
            ``"node"`` or ``"time"``, for a split at each. By default it is of the sum over all observations.
        level
            The probability that each central credible interval holds.
        draws
            By default 1,000, or fewer for a large panel.
        seed
            Makes the result repeatable. By default it follows from the fit's seed.

        Returns
        -------
        pandas.DataFrame
            Indexed by component, after `by` if it is given. ``mean, lower, upper`` are sums on the modelled scale, such
            as numbers of cases. ``share, share_lower, share_upper`` are their shares. ``attrs["notes"]`` has caveats.
            Sums over the nodes of several variables are indexed by ``variable`` too.

        Examples
        --------
        >>> panel = sp.simulate_panel(sp.simulate_network(20, seed=1), 60, family="poisson", seed=1).panel
        >>> fit = sp.fit(sp.pnar(), panel, method="filter", seed=1)
        >>> list(fit.components().index)
        ['endemic', 'own', 'network']
        """
        require_level(level)
        if by is not None:
            require_choice("by", by, ("node", "time"))
        found = self._components if draws is None and seed is None else self._split(draws, seed)
        levels: dict[str, Any] = {"variable": self.panel.variables} if self.panel.variables else {}
        if by == "node":
            levels, sums = {"node": self.panel.nodes}, found.by_node
        elif by == "time":
            levels, sums = {"time": self.times} | levels, found.by_time
        else:
            blocks = self.panel._variables.blocks(len(self.panel.nodes))
            sums = np.stack([found.by_node[:, each].sum(axis=1) for each in blocks], axis=1)
        index = pd.MultiIndex.from_product([*levels.values(), found.names], names=[*levels, "component"])
        table = _table(sums, index if levels else index.get_level_values(0), level)
        table.attrs["notes"] = found.notes
        return table

    def plot_components(self, nodes: str | Sequence[str] | None = None) -> "Figure":
        """Draw the `components` over time, stacked, with the observations.

        Parameters
        ----------
        nodes
            Those to show after the sum over all. By default the five with the largest totals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        found = self._components
        observed = self.panel.to_frame().iloc[self._posterior.first_step :].where(~np.isnan(found.mean[..., 0]))
        chosen = list(observed.sum().nlargest(_PLOTTED_NODES).index if nodes is None else as_tuple(nodes))
        if unknown := [name for name in chosen if name not in self.panel.nodes]:
            raise InputError(
                f"The panel has no node {with_near_matches(unknown, self.panel.nodes)}. It has "
                f"{listing(self.panel.nodes)}."
            )
        blocks = self.panel._variables.named_blocks(len(self.panel.nodes))
        means = [np.nansum(found.mean[:, each], axis=1) for each in blocks.values()]
        means += [found.mean[:, self.panel.nodes.get_loc(name)] for name in chosen]
        totals = {
            f"All nodes: {name}" if name else "All nodes": observed.iloc[:, each].sum(axis=1, min_count=1)
            for name, each in blocks.items()
        }
        series = pd.concat([pd.DataFrame(totals), observed[chosen]], axis=1)
        return plots.stacked(series, means, found.names)
