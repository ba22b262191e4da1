"""`Backtest`: rolling forecasts and their scores."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import trim_mean

from spillover.data.errors import InputError, require_choice
from spillover.data.variables import Variables
from spillover.inference.backtesting import differences, sums
from spillover.inference.display import plots
from spillover.inference.display.notebooks import Shown
from spillover.inference.wording.base import number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRIMMED = 0.05  # at each end, which is enough to drop the errors of explosive paths
_GAIN_QUANTILES = {"q10": 0.1, "q25": 0.25, "median": 0.5, "q75": 0.75, "q90": 0.9}
_SIGNS = {
    "log_score": -1,
    "crps": 1,
    "mae": 1,
    "mse": 1,
    "scaled_pinball": 1,
    "wis": 1,
}  # the factor that makes each a loss
_WITHOUT_UNITS = "log_score", "scaled_pinball"  # only these can be averaged over several variables


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Shown):
    """The result of `backtest` and `stress_test`.

    Attributes
    ----------
    level, seed
        As they were given or drawn.
    seconds
        How long it took.
    notes, warnings
        What was assumed, and what may make the result unreliable.
    """

    level: float
    seed: int
    seconds: float
    notes: list[str]
    warnings: list[str]
    _forecasts: xr.Dataset  # by model, horizon, time and node; time holds positions among `_times`
    _times: pd.Index
    _screening: pd.DataFrame
    _realized: dict[str, str] = field(default_factory=dict)  # the name of a model's twin under the realised network
    _differences: dict[tuple[str, str], pd.DataFrame] = field(default_factory=dict)  # bootstraps are slow
    _variables: Variables = field(default_factory=Variables)
    _sums: xr.Dataset | None = None  # of totals and groups, by model, horizon, time and group

    def _require_sums(self) -> xr.Dataset:
        if self._sums is None:
            raise InputError("This backtest scored no sums. Run it with `totals=True` or `groups`.")
        return self._sums

    @cached_property
    def _by_variable(self) -> list["Backtest"]:
        return [
            replace(
                self, _forecasts=self._forecasts.isel(node=block), _differences={}, _variables=Variables(), _sums=None
            )
            for block in self._variables.blocks(self._forecasts.sizes["node"])
        ]

    def _is_by_variable(self, score: str) -> bool:
        return bool(self._variables) and score not in _WITHOUT_UNITS

    @cached_property
    def _losses(self) -> xr.Dataset:
        """Over the observations that every model forecast."""
        forecasts = self._forecasts
        error, observed = forecasts["observed"] - forecasts["mean"], forecasts["observed"]
        covered = (forecasts["lower"] <= observed) & (observed <= forecasts["upper"])
        named = {
            "mae": abs(error),
            "mse": error**2,
            "log_score": forecasts["log_score"],
            "crps": forecasts["crps"],
            "coverage": covered,
            "scaled_pinball": forecasts["scaled_pinball"],
            "wis": forecasts["wis"],
        }
        is_scored = (observed.notnull() & forecasts["median"].notnull()).all("model")
        return (
            xr.Dataset(named | {"pit": forecasts["pit"]}).where(is_scored).transpose("model", "horizon", "time", "node")
        )

    def scores(self, *, by_node: bool = False, totals: bool = False) -> pd.DataFrame:
        """The mean scores. A higher log score is better; for the errors, a lower one.

        Parameters
        ----------
        by_node
            Give each node its own rows.
        totals
            Give instead the rows of the total and of each ``group``, on the original scale. ``bias`` is the mean
            forecast less the outcome, and ``forecasts`` their number.

        Returns
        -------
        pandas.DataFrame
            One row a model and horizon, and with several variables one for each ``variable``. The other tables are
            by variable too, for any score that is in the data's units.
        """
        if totals:
            return sums.scores(self._require_sums())
        if self._variables and not by_node:
            return self._variables.joined([each.scores() for each in self._by_variable])
        losses, over = self._losses.drop_vars("pit"), ["time"] if by_node else ["time", "node"]
        table = losses.mean(over)
        if not by_node:
            table = table.assign(self._forecasts[["joint_log_score", "explosion_probability"]].mean("time"))
        errors = losses["mae"].stack(cell=over)
        table["median_error"] = errors.median("cell")
        table["trimmed_error"] = xr.apply_ufunc(
            lambda each: trim_mean(each[~np.isnan(each)], _TRIMMED) if not np.isnan(each).all() else np.nan,
            errors, input_core_dims=[["cell"]], vectorize=True,
        )  # fmt: skip
        first = [name for name in ("mae", "mse", "log_score", "joint_log_score", "crps", "coverage") if name in table]
        frame = table.to_dataframe(["model", "horizon", "node"][: 2 + by_node])
        last = ["scaled_pinball", "wis"]
        return frame[first + [name for name in frame if name not in first + last] + last].reset_index()

    def summary(self) -> pd.DataFrame:
        """The scores over all nodes.

        Returns
        -------
        pandas.DataFrame
            One row a model and horizon.
        """
        return self.scores().set_index([*["variable"] * bool(self._variables), "model", "horizon"])

    def forecasts(self, *, totals: bool = False) -> pd.DataFrame:
        """Every forecast that was scored.

        Parameters
        ----------
        totals
            Give instead those of the total and of each ``group``.

        Returns
        -------
        pandas.DataFrame
            One row for each observation, model and horizon; ``origin`` is the last time step that the forecast saw.
        """
        names = ["observed", "mean", "median", "lower", "upper", "log_score", "crps", "pit", "scaled_pinball", "wis"]
        source, unit = (self._require_sums(), "group") if totals else (self._forecasts, "node")
        names = [name for name in names if name in source]
        frame = source[names].to_dataframe(["model", "horizon", "time", unit]).reset_index()
        frame = frame.assign(origin=self._times[frame["time"] - frame["horizon"]], time=self._times[frame["time"]])
        return frame[["model", "origin", "time", unit, "horizon", *names]]

    def pit(self, bins: int = 10) -> pd.DataFrame:
        """The histogram of the randomised PIT values.

        Parameters
        ----------
        bins
            Their number.

        Returns
        -------
        pandas.DataFrame
            The share in each bin, which ends at ``upper``.
        """
        rows = [
            (model, horizon, (index + 1) / bins, count / max(part.count().item(), 1))
            for model in self._forecasts["model"].to_numpy()
            for horizon in self._forecasts["horizon"].to_numpy()
            for part in [self._losses["pit"].sel(model=model, horizon=horizon)]
            for index, count in enumerate(np.histogram(part, bins, (0, 1))[0])
        ]
        return pd.DataFrame(rows, columns=["model", "horizon", "upper", "share"])

    def _by_target(self, score: str, horizon: int) -> pd.DataFrame:
        require_choice("score", score, _SIGNS)
        return pd.DataFrame(self._losses[score].sel(horizon=horizon, drop=True).mean("node").T.to_pandas())

    def _reference(self, name: str | None) -> str:
        models = list(self._forecasts["model"].to_numpy())
        name = models[0] if name is None else name
        require_choice("reference", name, models)
        return name

    def differences(self, reference: str | None = None, *, score: str = "log_score") -> pd.DataFrame:
        """Each model's score less a reference's.

        Parameters
        ----------
        reference
            A model's name; by default the first.
        score
            A column of `scores`, such as ``"log_score"``.

        Returns
        -------
        pandas.DataFrame
            With a paired block-bootstrap interval and the Diebold-Mariano test.
        """
        if self._is_by_variable(score):
            return self._variables.joined([each.differences(reference, score=score) for each in self._by_variable])
        models = list(self._forecasts["model"].to_numpy())
        reference = self._reference(reference)
        if (reference, score) in self._differences:
            return self._differences[reference, score].copy()
        rows = []
        for horizon in self._forecasts["horizon"].to_numpy():
            table = self._by_target(score, horizon)
            for model in (each for each in models if each != reference):
                found = differences.paired((table[model] - table[reference]).to_numpy(), horizon, self.level, self.seed)
                rows.append({"model": model, "reference": reference, "horizon": horizon, "score": score, **found})
        return self._differences.setdefault((reference, score), pd.DataFrame(rows)).copy()

    def gains(self, reference: str | None = None, *, score: str = "mae", by_node: bool = False) -> pd.DataFrame:
        """How each model's gain over a reference is spread over the nodes. A positive gain is a better score.

        Parameters
        ----------
        reference
            A model's name; by default the first.
        score
            A column of `scores`, such as ``"mae"``.
        by_node
            Give each node's ``gain`` instead.

        Returns
        -------
        pandas.DataFrame
            One row a model and horizon: the quantiles ``q10, q25, median, q75, q90`` over the nodes that were scored,
            and ``share_better``, the share of them that gain.
        """
        require_choice("score", score, _SIGNS)
        if self._is_by_variable(score) and not by_node:
            return self._variables.joined([each.gains(reference, score=score) for each in self._by_variable])
        reference = self._reference(reference)
        losses = _SIGNS[score] * self._losses[score].mean("time")
        gains = (losses.sel(model=reference, drop=True) - losses).drop_sel(model=reference)
        table = gains.to_dataframe("gain", ["model", "horizon", "node"])
        if not by_node:
            is_better = np.heaviside(table["gain"], 0)  # NaN for a node that was not scored
            over_nodes = table.assign(is_better=is_better).groupby(["model", "horizon"], sort=False)
            quantiles = {name: over_nodes["gain"].quantile(level) for name, level in _GAIN_QUANTILES.items()}
            table = pd.DataFrame(quantiles | {"share_better": over_nodes["is_better"].mean()})
        table.insert(0, "score", score)
        table = table.reset_index()
        table.insert(1, "reference", reference)
        return table

    def _costs_of_carrying(self, score: str) -> list[pd.DataFrame]:
        """For each model that has a twin under the realised network, its `differences` from that."""
        tables = {name: self.differences(twin, score=score) for name, twin in self._realized.items()}
        return [table[table["model"] == name] for name, table in tables.items()]

    def confidence_set(self, *, score: str = "log_score") -> pd.DataFrame:
        """The models that cannot be told from the best, at the backtest's level. With too few targets all are kept.
        Those that were added under the realised network do not compete.

        Parameters
        ----------
        score
            A column of `scores`, such as ``"log_score"``.

        Returns
        -------
        pandas.DataFrame
        """
        if self._is_by_variable(score):
            return self._variables.joined([each.confidence_set(score=score) for each in self._by_variable])
        parts = {}
        for horizon in self._forecasts["horizon"].to_numpy():
            rivals = self._by_target(score, horizon).drop(columns=list(self._realized.values()))
            parts[horizon] = differences.confidence_set(rivals * _SIGNS[score], horizon, self.seed)
        table = pd.concat(parts, names=["horizon", "model"]).rename("p_value").reset_index()
        table = table.assign(score=score, included=~(table["p_value"] < 1 - self.level))
        return table[["model", "horizon", "score", "p_value", "included"]]

    def findings(self) -> list[str]:
        """The result in plain words.

        Returns
        -------
        list of str
            One finding each.
        """
        of_sums = []
        if self._sums is not None:
            table = self.scores(totals=True)
            of_sums = sums.findings(table[~table["model"].isin(self._realized.values())], self.level)
        if self._variables:
            pairs = zip(self._variables.names, self._by_variable, strict=True)
            return [f"For {name}: {sentence}" for name, each in pairs for sentence in each.findings()] + of_sums
        sentences, scores = [], self.scores()
        scores = scores[~scores["model"].isin(self._realized.values())]
        kept = self.confidence_set() if scores["model"].nunique() > 1 else None
        for horizon, table in scores.groupby("horizon"):
            best = table.loc[table["log_score"].fillna(-np.inf).idxmax()]
            sentence = (
                f"At horizon {horizon}, {best['model']} {'has' if kept is None else 'forecasts best, with'} a log "
                f"score of {best['log_score']:.4f} and an MAE of {number(best['mae'])}; its {self.level:.0%} "
                f"intervals cover {best['coverage']:.0%}."
            )
            if kept is not None:
                is_rival = (kept["horizon"] == horizon) & kept["included"] & (kept["model"] != best["model"])
                rivals = ", or ".join(kept["model"][is_rival])
                sentence += f" It is not clearly better than {rivals}." if rivals else " It is clearly the best."
            sentences.append(sentence)
        return sentences + of_sums + [self._cost_in_words(costs.iloc[0]) for costs in self._costs_of_carrying("mse")]

    def _cost_in_words(self, cost: pd.Series) -> str:
        sentence = (
            f"At horizon {cost['horizon']}, not knowing the future network changes the MSE of {cost['model']} by "
            f"{cost['difference']:+.3g}"
        )
        if np.isnan(cost["lower"]):
            return f"{sentence}."
        return f"{sentence} ({self.level:.0%} interval {cost['lower']:+.3g} to {cost['upper']:+.3g})."

    def plot(self) -> "Figure":
        """Draw the scores by horizon; and at the shortest, the PIT and the running log score.

        Returns
        -------
        matplotlib.figure.Figure
        """
        first = int(self._forecasts["horizon"][0])
        running = self._by_target("log_score", first)
        return plots.backtest(
            replace(self, _variables=Variables()).scores() if self._variables else self.scores(),
            self.pit().query("horizon == @first"),
            running.set_axis(self._times[running.index]),
            "scaled_pinball" if self._variables else "crps",
        )

    def __repr__(self) -> str:
        return "\n".join([*self.findings(), *(f"Warning: {each}" for each in self.warnings)])
