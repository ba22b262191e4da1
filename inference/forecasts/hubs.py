"""A forecast as a hubverse model-output table (https://hubverse.io).

A round has a reference date, which is the last day of a time step. Horizon h is the time step that ends h steps later,
so 0 is the one under way, and -1 the one before it. Rows of one sample id are one joint draw, over all horizons and
locations.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from spillover.data.alignment.sums import Aggregates, sums_in
from spillover.data.errors import InputError, counted, listing, require_whole, with_near_matches
from spillover.data.panel import Panel
from spillover.data.time.ends import as_date, possible_ends
from spillover.data.variables import Variables
from spillover.inference.forecasts.quantiles import HUB_LEVELS, checked_levels, ranked, ranks_of

EARLIEST = -1  # the first horizon that hubs take
USUAL_LAST = 3  # FluSight's last one
_MODEL_ID = r"[A-Za-z0-9_+]{1,64}-[A-Za-z0-9_+]{1,64}"
_FURTHEST = 53  # time steps past the data, a year of weeks, beyond which a reference date is a slip


class Round(NamedTuple):
    """The dates of one submission."""

    ends: pd.DatetimeIndex  # of the panel's last reported time step, and of those after it
    ahead: int  # the reference date's place among them

    @property
    def reference_date(self) -> str:
        return f"{self.ends[self.ahead]:%Y-%m-%d}"


def _day(date: pd.Timestamp) -> str:
    return f"{date:%A %Y-%m-%d}"


def round_of(panel: Panel, reference_date: Any) -> Round:
    """By default the reference date is the end of the first time step after the data."""
    last = panel.reports.times[-1:]
    choices = possible_ends(last.append(panel.calendar.after(last, _FURTHEST)), panel.calendar, panel.date_order)
    if reference_date is None:
        return Round(choices[0], 1)
    date, step, likeliest = as_date(reference_date), panel.calendar.noun(panel.times), choices[0]
    for ends in choices:
        if date in ends:
            return Round(ends, ends.get_loc(date))
    if date < likeliest[0]:
        problem = "is earlier than that, so the forecast would have seen later data"
    elif date > likeliest[-1]:
        problem = f"is more than {counted(_FURTHEST, step)} later"
    else:
        problem = f"is not the last day of a {step}"
    other = ' For the CDC\'s weeks, fit with `dates="epiweeks"`.' if panel.date_order == "weeks" else ""
    raise InputError(
        f"The data's last {step} ends on {_day(likeliest[0])}, and the reference date, {_day(date)}, {problem}. The "
        f"next round's is {likeliest[1]:%Y-%m-%d}.{other}"
    )


def file_name(dates: Round, model_id: str) -> str:
    """Without its ending."""
    if not re.fullmatch(_MODEL_ID, model_id):
        raise InputError(
            f"A hub's `model_id` is TEAM-MODEL, each of letters, digits and underscores, and not '{model_id}'."
        )
    return f"{dates.reference_date}-{model_id}"


def _targets(target: Any, variables: Variables) -> dict[int, str]:
    """The hub's name for each variable that it takes, by the variable's position."""
    named = dict(target) if isinstance(target, Mapping) else {"": target}
    if not named or not all(isinstance(each, str) and each.strip() for each in named.values()):
        raise InputError(f"The hub's target must be a name, such as 'wk inc flu hosp', not {target!r}.")
    known = variables.names or ("",)
    if unknown := [name for name in named if name not in known]:
        problem = (
            f"has no variable {with_near_matches(unknown, variables.names)}" if unknown[0] else "has several variables"
        )
        remedy = f"a target for one or more of {listing(known)}, as in {known[0]}=NAME" if variables else "one target"
        raise InputError(f"The panel {problem}. Give {remedy}.")
    if len(set(named.values())) < len(named):
        raise InputError("Two variables have the same target. Give each its own.")
    return {known.index(name): each for name, each in named.items()}


def _within_support(values: np.ndarray, panel: Panel, chosen: list[int], notes: list[str]) -> np.ndarray:
    """A copy that is whole for counts, and not negative where the data never are."""
    values, raised = values.copy(), 0
    for index in chosen:
        own, screening = panel._variables.split(values)[index], panel._screening.parts[index]
        if screening.are_whole and (own % 1 > 0).any():
            own[...] = np.rint(own)
            notes.append("The data are whole numbers, so the hub's draws were rounded.")
        if screening.are_never_negative:
            raised += int((own < 0).sum())
            own[own <= 0] = 0
    if raised:
        notes.append(
            f"The data are never negative, so {raised:,} of the hub's {values.size:,} values were raised to zero, "
            "before any sum was taken. A model of counts or of logs would need none of that."
        )
    return values


def _long(keys: pd.DataFrame, kind: str, ids: np.ndarray, values: np.ndarray) -> pd.DataFrame:
    """From (time, series, id) `values`."""
    rows = keys.loc[keys.index.repeat(len(ids))]
    return rows.assign(output_type=kind, output_type_id=np.tile(ids, len(keys)), value=values.ravel())


def model_output(
    original: np.ndarray,
    panel: Panel,
    target: Any,
    reference_date: Any,
    sums: Aggregates,
    levels: Sequence[float] | None,
    samples: int | None,
    notes: list[str],
) -> pd.DataFrame:
    """`original` has the (draw, time, node) draws of any incomplete time steps, and then of the future ones."""
    variables, dates = panel._variables, round_of(panel, reference_date)
    targets, count = _targets(target, variables), len(original)
    if samples is not None:
        require_whole("samples", samples, 1)
        if samples > count:
            raise InputError(f"The forecast has {count:,} draws, too few for {samples:,} samples. Raise `draws`.")
    steps = np.arange(original.shape[1]) + 1 - panel._n_pending  # past the last reported one
    horizons = steps - dates.ahead
    if horizons[-1] < 0:
        raise InputError(
            f"The forecast ends before the reference date, {dates.reference_date}. Set `horizon={dates.ahead}` to "
            f"reach it, or `horizon={dates.ahead + USUAL_LAST}` for the hub's horizons up to {USUAL_LAST}."
        )
    if dates.ahead != 1:
        step = panel.calendar.noun(panel.times)
        notes.append(f"The data end {counted(dates.ahead, step)} before the reference date; FluSight's end 1 before.")
    is_kept = horizons >= EARLIEST
    if not is_kept.all():
        notes.append(f"The hub's file leaves out {counted(int((~is_kept).sum()), 'time step')} before horizon -1.")
    last = panel.reports.times[-1:]
    times = panel.reports.times.append(panel.calendar.after(last, int(steps[-1])))[-len(steps) :]
    choices = possible_ends(last.append(times), panel.calendar, panel.date_order)
    ends = next(each for each in choices if each[0] == dates.ends[0])[1:][is_kept]

    values = _within_support(original[:, is_kept], panel, list(targets), notes)
    for node, members in sums_in(panel).items():
        # It stays as it is where a scenario or a missing member kept it from being their sum.
        is_sum = np.isclose(original[:, is_kept, node], original[..., members].sum(axis=2)[:, is_kept]).all(axis=0)
        values[:, is_sum, node] = values[..., members].sum(axis=2)[:, is_sum]
    sums = sums.apart_from(panel.nodes)
    values, names = np.concatenate([values, sums.of(values)], axis=2), panel.nodes.append(sums.names)
    variable = np.array([*range(len(panel.nodes)), *(each[0] for each in sums.members)]) // len(panel._sites)
    is_wanted = np.isin(variable, list(targets))
    values, names, variable = values[..., is_wanted], names[is_wanted], variable[is_wanted]
    if (is_lost := ~np.isfinite(values).all(axis=(0, 1))).any():
        raise InputError(
            f"There is no finite forecast for {listing(names[is_lost])}, and a hub takes no blanks. Fit again with "
            "`exclude`, or without differences in `transform`."
        )
    if all(panel._screening.parts[index].are_whole for index in targets) and np.abs(values).max() < 2**53:
        values = values.astype(np.int64)

    if variables:
        names = pd.Index(
            [name.removesuffix(f":{variables.names[at]}") for name, at in zip(names, variable, strict=True)]
        )
    keys = pd.DataFrame(
        {
            "reference_date": dates.reference_date,
            "target": np.tile([targets[index] for index in variable], len(ends)),
            "horizon": horizons[is_kept].repeat(len(names)),
            "target_end_date": ends.strftime("%Y-%m-%d").repeat(len(names)),
            "location": np.tile(names, len(ends)),
        }
    )
    parts = []
    if levels is not None or samples is None:
        chosen = checked_levels(HUB_LEVELS if levels is None else levels)
        parts.append(_long(keys, "quantile", chosen, ranked(values, ranks_of(count, chosen))))
    if samples is not None:
        # Evenly spaced, since neighbouring draws may share their parameters.
        drawn = values[np.arange(samples) * count // samples]
        ids = np.arange(1, samples + 1).astype(object if parts else int)  # beside levels, still written as integers
        parts.append(_long(keys, "sample", ids, np.moveaxis(drawn, 0, -1)))
    return pd.concat(parts, ignore_index=True)
