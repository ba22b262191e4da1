"""`backtest`: it checks its arguments, shares out the forecasts as jobs, and joins their scores."""

import secrets
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from spillover.data.alignment.sums import Aggregates, asked_for
from spillover.data.errors import (
    InputError,
    StatisticalWarning,
    counted,
    listing,
    require_choice,
    require_level,
    require_whole,
)
from spillover.data.panel import Panel
from spillover.data.readers import read_groups
from spillover.data.screening.summaries import Cells
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference.backtesting import rolling
from spillover.inference.backtesting.result import Backtest
from spillover.inference.backtesting.rolling import CARRIED, REALIZED
from spillover.inference.display.progress import progress_line
from spillover.inference.executors import require_memory
from spillover.inference.results.fit import Fit
from spillover.models import baselines as standard
from spillover.models.auto.model import Auto
from spillover.models.core.model import Model, Trainable
from spillover.models.core.posterior import EXPLOSIVE_REMEDY

type Entries = dict[str, tuple[Trainable, Panel]]

_FEWEST_STEPS = 5  # to learn from; fewer would leave only the prior
_USUAL_VALUES = 150_000  # draws x nodes from each origin by default, which keeps a backtest to seconds
_USUAL_DRAWS = 250, 2000  # the bounds on those draws: the least for a 90% interval, and enough for any score
_FEWEST_DRAWS = 20  # the least that has a 5% quantile
_MOST_VALUES = 2 * 10**8  # draws x nodes: 1.6 GB
_BYTES_PER_VALUE = 64  # at the peak, since a step's lags, means and scores are each draws x nodes
_FEW_JOINT_DRAWS = 10  # an effective sample size below which a simulated joint density is biased low
_OFTEN_EXPLOSIVE = 0.01  # a share of paths that is enough to decide a mean
_FUTURE_NETWORKS = {CARRIED: (CARRIED,), REALIZED: (REALIZED,), "both": (CARRIED, REALIZED)}


def backtest(
    models: Trainable | Mapping[str, Any],
    panel: Panel | Any = None,
    *,
    last: int = 12,
    horizons: int | Sequence[int] = 1,
    baselines: bool = False,
    window: int | None = None,
    refit_every: int | None = None,
    future_network: str = "carried",
    totals: bool = False,
    groups: Any = None,
    draws: int | None = None,
    level: float = 0.9,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Backtest:
    """Forecast each of the `last` time steps from each horizon before it, by default using nothing that came later.

    Parameters
    ----------
    models
        A model, or several by name. A `Fit` stands for its model on its own panel.
    panel
        The data, for each model that is not a `Fit`.
    last
        The number of final time steps to forecast.
    horizons
        How many steps ahead: one number or several.
    baselines
        Add the first model's simpler forms, an AR(1), a spatial random-effect model, an unrestricted VAR, and the naive
        and seasonal naive forecasts.
    window
        Fit the static baselines on only this many latest time steps.
    refit_every
        Learn afresh after so many origins. By default a model learns once, before its first origin, and then filters.
    future_network
        Where a network changes: ``"carried"`` holds the origin's; ``"realized"`` gives each future step its own, which
        no real forecast knows; ``"both"`` adds that beside each model, as ``"NAME, realized network"``.
    totals, groups
        Also score the sum over all nodes, and each group's, on the original scale. Groups are as for `Forecast.total`.
    draws
        Paths from each origin; by default from 2,000 for few nodes down to 250 for many.
    level
        The probability that each central credible interval holds.
    seed
        Makes the result repeatable. If there is none, one is drawn and kept.
    executor
        Runs the models, and the stretches between refits, side by side.
    progress
        Show a progress line when standard error is a terminal.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> panel = sp.example("income").panel(transform="log-diff")
    >>> result = sp.backtest(sp.NetworkVAR(evolution="static"), panel, last=5, horizons=(1, 2), seed=1)
    >>> len(result.scores())
    2
    """
    require_choice("future_network", future_network, _FUTURE_NETWORKS)
    entries = entries_of(models, panel)
    notes: list[str] = []
    if baselines:
        model, own = next(iter(entries.values()))
        horizons = checked_horizons(own, last, horizons, refit_every)
        added = standard.for_model(model, own, len(own.times) - last - horizons[-1] + 1, window, notes)
        if clash := added.keys() & entries.keys():
            raise InputError(f"A baseline is called {listing(clash)} too. Rename that model.")
        entries |= added
    elif window is not None:
        raise InputError("window makes the baselines roll. Ask for them, or drop it.")
    sums = None
    if totals or groups is not None:
        sums = asked_for(next(iter(entries.values()))[1], totals, None, read_groups(groups), notes)
    return run(
        entries, last, horizons, refit_every, draws, level, seed, executor, progress, notes, future_network, sums
    )


def entries_of(models: Any, panel: Any) -> Entries:
    panel = panel if panel is None or isinstance(panel, Panel) else Panel(panel)
    entries: Entries = {}
    for name, each in (models if isinstance(models, Mapping) else {"model": models}).items():
        if isinstance(each, Fit):
            each._require_unextended("backtested")
        model, own = (each.model, each.panel) if isinstance(each, Fit) else (each, None)
        own = own if panel is None else panel
        if not isinstance(model, Trainable) or own is None:
            raise InputError(f"'{name}' must be a fit, or a model such as NetworkVAR() with a panel beside it.")
        if isinstance(model, Model):
            model.require_suited(own)
        entries[str(name)] = model, own
    if not entries:
        raise InputError("There is no model to backtest. Give at least one.")
    require_same_data({name: own for name, (_, own) in entries.items()})
    # All are scored on the same observations, so what one leaves out, they all do.
    cells = Cells.none()
    for model, own in entries.values():
        cells = cells.joined(Trainable.prepared(model, own)._omissions.cells)
    return {name: (model, own._omitting(cells)) for name, (model, own) in entries.items()}


def _hindsight(panel: Panel, first_origin: int) -> list[str]:
    """A value is called wild partly by those after it, which a forecaster at the time would not have had."""
    cells = panel._omissions.cells.apart_from(panel._screening.negatives)
    if not (count := int((cells.steps - panel.transform.steps_lost >= first_origin - 1).sum())):
        return []
    return [
        f"From the first origin on, the forecasts and scores leave out {counted(count, 'suspect value')}, which the "
        'screening judged with hindsight. That flatters the scores. For a strict test, fit with `outliers="keep"`.'
    ]


def require_same_data(panels: Mapping[str, Panel]) -> None:
    (name, first), *others = panels.items()
    for other, panel in others:
        differences = {
            "transforms": lambda a, b: a.transform.kind != b.transform.kind,
            "series, or the same in another order": lambda a, b: not a.nodes.equals(b.nodes),
            "times": lambda a, b: not a.times.equals(b.times),
            "values": lambda a, b: not np.allclose(a._as_reported, b._as_reported, rtol=1e-9, atol=0, equal_nan=True),
        }
        for what, differ in differences.items():
            if differ(first, panel):
                raise InputError(
                    f"'{name}' and '{other}' were given different data: they have different {what}. Fit "
                    "both to the same."
                )


def checked_horizons(panel: Panel, last: int, horizons: Any, refit_every: int | None) -> tuple[int, ...]:
    require_whole("last", last, 1)
    require_whole("refit_every", 1 if refit_every is None else refit_every, 1)
    listed = list(horizons) if np.iterable(horizons) else [horizons]
    for horizon in listed or [0]:
        require_whole("Each horizon", horizon, 1)
    if (left := len(panel.times) - last - max(listed) + 1) < _FEWEST_STEPS:
        raise InputError(
            f"The panel has {len(panel.times)} time steps. Forecasting the last {last} from {max(listed)} before "
            f"leaves {max(left, 0)} to learn from, and at least {_FEWEST_STEPS} are needed. Lower `last` or `horizons`."
        )
    if np.isnan(panel.values[-last:]).all():
        raise InputError(f"The last {last} time steps are empty, so there is nothing to score. Raise `last`.")
    return tuple(sorted(set(map(int, listed))))


def _checked_draws(panel: Panel, draws: int | None) -> int:
    """The scores are means over the nodes, so more nodes need fewer paths."""
    draws = int(np.clip(_USUAL_VALUES // len(panel.nodes), *_USUAL_DRAWS)) if draws is None else draws
    require_whole("draws", draws, _FEWEST_DRAWS)
    if draws * len(panel.nodes) > _MOST_VALUES:
        raise InputError(f"A backtest is limited to {_MOST_VALUES:,} draws x nodes. Take fewer `draws`.")
    require_memory("This backtest", draws * len(panel.nodes) * _BYTES_PER_VALUE, "Take fewer `draws`.")
    return draws


def _realized_name(name: str) -> str:
    return f"{name}, realized network"


def _future_networks(entries: Entries, future_network: str, first_origin: int) -> dict[str, tuple[str, ...]]:
    """For each model, those to forecast under. They differ only if its network changes after the first origin."""

    def changes(panel: Panel) -> bool:
        versions = (each.at(panel.times[[first_origin - 1, -1]]) for each in panel.networks.values())
        return any(first is not last for first, last in versions)

    asked = _FUTURE_NETWORKS[future_network]
    differing = [name for name, (model, own) in entries.items() if model.uses_network(own) and changes(own)]
    if len(asked) > 1 and not differing:
        raise InputError(
            "No model uses a network that changes after the first origin, so there are not two futures to compare. "
            "Give the network a 'time' column, raise `last`, or drop `future_network`."
        )
    if len(asked) > 1 and (clash := entries.keys() & set(map(_realized_name, differing))):
        raise InputError(f"The name {listing(clash)} is needed for forecasts under that network. Rename that model.")
    return {name: asked if name in differing else (CARRIED,) for name in entries}


def _network_notes(asked: dict[str, tuple[str, ...]], made: dict[str, list[str]]) -> list[str]:
    notes = []
    if foreseeing := [name for name, kinds in made.items() if REALIZED in kinds]:
        notes.append(
            f"Forecasts of {listing(foreseeing)} were made with the realised future networks, which a real "
            "forecast would not know."
        )
    if unable := [name for name, kinds in asked.items() if REALIZED in kinds and name not in foreseeing]:
        notes.append(f"{listing(unable)} cannot take a future network, and carried the origin's forward.")
    return notes


def run(
    entries: Entries,
    last: int,
    horizons: Any,
    refit_every: int | None,
    draws: int | None,
    level: float,
    seed: int | None,
    executor: Executor | None,
    progress: bool,
    notes: list[str],
    future_network: str = CARRIED,
    sums: Aggregates | None = None,
) -> Backtest:
    panel, seed, watch = next(iter(entries.values()))[1], secrets.randbits(32) if seed is None else seed, Stopwatch()
    require_level(level)
    require_whole("seed", seed, 0)
    horizons, length = checked_horizons(panel, last, horizons, refit_every), len(panel.times)
    origins = range(length - last - horizons[-1] + 1, length - horizons[0] + 1)
    stretches = [origins[at : at + (refit_every or length)] for at in range(0, len(origins), refit_every or length)]
    futures = _future_networks(entries, future_network, origins[0])
    draws = _checked_draws(panel, draws)
    jobs = [
        rolling.Job(name, model, own, stretch, length - last, horizons, draws, level, seed, futures[name], sums)
        for name, (model, own) in entries.items()
        for stretch in stretches
    ]
    parts: dict[str, xr.Dataset] = {}
    made: dict[str, list[str]] = {}
    cautions: list[str] = []
    import scoringrules  # noqa: F401  (so that its import is not timed)

    with progress_line(progress) as report, watch.running():
        report("Forecasting", 0)
        outcomes = (executor.map if executor else map)(rolling.run, jobs)
        for done, (job, found) in enumerate(zip(jobs, outcomes, strict=True), 1):
            made[job.name] = list(found.scores)
            for name, scores in zip((job.name, _realized_name(job.name)), found.scores.values(), strict=False):
                parts[name] = parts[name].fillna(scores) if name in parts else scores
            cautions += [f"{job.name}: {each}" for each in found.warnings]
            report("Forecasting", done / len(jobs))
    forecasts = xr.concat(list(parts.values()), "model")
    forecasts["observed"] = ("time", "node"), panel.to_frame().to_numpy()[-last:]
    labels = {
        "model": np.array(list(parts), dtype=object),
        "horizon": list(horizons),
        "time": range(length - last, length),
    }
    forecasts = forecasts.assign_coords(labels | {"node": np.asarray(panel.nodes)})
    of_sums = None
    if sums:
        names = {f"sum_{name}": name for name in rolling.BY_SUM}
        of_sums = forecasts[list(names)].rename(names).assign_coords(group=np.asarray(sums.names))
        forecasts = forecasts.drop_vars(list(names))
        if np.isnan(panel.original[-last:, np.concatenate(sums.members)]).any():
            notes = [*notes, "Where a node's outcome is missing, the sums leave it out of their forecasts too."]
        if (of_sums["observed"].notnull() & of_sums["mean"].isnull()).any():
            notes = [*notes, "Some sums have a member without a forecast. Those are scored for no model."]
    scored = forecasts["log_score"].notnull()
    is_comparable = (scored == scored.all("model")).all(["model", "node"]) & scored.any("node")
    forecasts["joint_log_score"] = forecasts["joint_log_score"].where(is_comparable)
    more_notes, more_cautions = _remarks(entries, forecasts)
    notes = notes + _network_notes(futures, made) + more_notes
    cautions = list(dict.fromkeys(more_cautions + _hindsight(panel, origins[0]) + cautions))
    twins = {name: _realized_name(name) for name, kinds in made.items() if len(kinds) > 1}
    result = Backtest(
        level,
        seed,
        watch.seconds,
        notes,
        cautions,
        forecasts,
        panel.times,
        panel.screen(),
        twins,
        _variables=panel._variables,
        _sums=of_sums,
    )
    for message in result.warnings:
        warnings.warn(message, StatisticalWarning, stacklevel=3)
    return result


def _remarks(entries: Entries, forecasts: xr.Dataset) -> tuple[list[str], list[str]]:
    def models(where: xr.DataArray) -> list[str]:
        return list(forecasts["model"].to_numpy()[where.any([dim for dim in where.dims if dim != "model"]).to_numpy()])

    notes, cautions = [], []
    if any(own.covariates for _, own in entries.values()):
        notes.append("Future covariates were taken as known.")
    if lacking := models(forecasts["observed"].notnull() & forecasts["median"].isnull()):
        notes.append(
            f"{listing(lacking)} could not forecast some observations. Those are scored for no model, and their time "
            "steps get no joint score."
        )
    if rough := models(forecasts["joint_draws"] < _FEW_JOINT_DRAWS):
        notes.append(
            f"Some joint log scores of {listing(rough)} rest on a few draws, and so are too low. Prefer log_score."
        )
    if explosive := models(forecasts["explosion_probability"].mean("time") > _OFTEN_EXPLOSIVE):
        caution = (
            f"Over 1% of the paths of {listing(explosive)} explode or meet the cap on counts, so the MAE and the MSE "
            "depend on a few of them. Prefer the log score and the median error."
        )
        has_auto = any(isinstance(model, Auto) for model, _ in entries.values())
        cautions.append(caution if has_auto else f"{caution} {EXPLOSIVE_REMEDY}")
    first_origin = int(forecasts["time"][0] - forecasts["horizon"][-1]) + 1
    if len({model.family_on(own.head(first_origin)).is_continuous for model, own in entries.values()}) > 1:
        cautions.append(
            "Some models give densities and others probabilities, so their log scores differ in kind. Prefer the CRPS."
        )
    return notes, cautions
