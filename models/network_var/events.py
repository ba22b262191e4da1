"""The breaks of a fitted network VAR, as a table and as words."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.models import summaries
from spillover.models.base import Estimate, entries
from spillover.models.evolutions import MOVING
from spillover.models.network_var import record

CLAIMED, _POSSIBLE = 0.9, 0.5
_WIDTHS = (1, 2, 3, 5, 8, 13, 21)
_MOST_TOLD = 4  # for each coefficient


class Event(NamedTuple):
    """At least one break in the rows from `first` to `last`."""

    first: int
    last: int
    probability: float


def has_breaks(estimate: Estimate) -> bool:
    return "filtered_break" in estimate.state


def _draws(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """What breaks, and when: (draw, T, M) each; and the places of these among all coefficients."""
    drawn, names = record.draws_of(estimate), estimate.labels["coefficient"]
    assert drawn is not None
    flat, places = (
        record.flat_draws(drawn[["coefficients", "is_break"]]),
        list(map(names.index, estimate.labels[MOVING])),
    )
    return flat["coefficients"][..., places] @ _centring(estimate, places).T, flat["is_break"], places


def _centring(estimate: Estimate, places: list[int]) -> np.ndarray:
    """With centred slopes it is not the intercept that breaks, but the prediction at the regressors' means."""
    scaling = record.scaling_of(estimate)
    return (np.linalg.inv(scaling.basis) / scaling.scale[:, None])[np.ix_(places, places)]


def table(estimate: Estimate, filtered: bool) -> xr.Dataset:
    paths, breaks, places = _draws(estimate)
    if filtered:
        stored = {"probability": "filtered_break", "probability_recent": "filtered_recent_break"}
        columns = {name: estimate.state[each].to_numpy() for name, each in stored.items()}
    else:
        steps, count = np.diff(paths, axis=1, prepend=paths[:, :1]), breaks.sum(axis=0)
        with np.errstate(invalid="ignore"):
            size = (steps * breaks).sum(axis=0) / count
            size_sd = np.sqrt(((steps - size) ** 2 * breaks).sum(axis=0) / (count - 1))
        padded = np.pad(breaks, ((0, 0), (1, 1), (0, 0)))
        columns = {
            "probability": breaks.mean(axis=0),
            "probability_nearby": (padded[:, :-2] | breaks | padded[:, 2:]).mean(axis=0),
            "size": size,
            "size_sd": size_sd,
            "detected": _detected(estimate, paths, places),
        }
    time, coefficient = np.meshgrid(np.arange(paths.shape[1]), places, indexing="ij")
    return entries(
        **{name: np.ravel(each) for name, each in {"time": time, "coefficient": coefficient, **columns}.items()}
    )


def _detected(estimate: Estimate, paths: np.ndarray, places: list[int]) -> np.ndarray:
    """The plug-in detector of Papamichalis, Ruane and Papamichalis (2025), Theorem 3.8, dated at the new value.
    Its threshold must shrink more slowly than sqrt(log T / T); this one is break_sd times the root of that."""
    is_logged, rows = estimate.state["is_logged"].to_numpy()[places], paths.shape[1]
    mean = np.log(paths, out=paths.copy(), where=is_logged).mean(axis=0)
    threshold = record.values_of(estimate)["break_sd"] * (np.log(rows) / rows) ** 0.25
    return np.abs(np.diff(mean, axis=0, prepend=mean[:1])) > threshold


def events(path: np.ndarray, breaks: np.ndarray, least: float) -> list[Event]:
    """The shortest spans of rows, apart from each other, that hold a break in at `least` this share of the
    (draw, T) `breaks`."""
    totals, taken, found = np.pad(breaks.cumsum(axis=1), ((0, 0), (1, 0))), np.zeros(breaks.shape[1], dtype=bool), []
    for width in _WIDTHS:
        chances = (totals[:, width:] > totals[:, :-width]).mean(axis=0)
        for first in np.argsort(-chances, kind="stable")[: (chances >= least).sum()]:
            if not taken[first : first + width].any():
                taken[first : first + width] = True
                found.append(Event(int(first), int(first) + width - 1, float(chances[first])))
    mean = path.mean(axis=0)

    def change(event: Event) -> float:
        return mean[event.last] - mean[max(event.first - 1, 0)]

    joined: list[Event] = []
    for event in sorted(found):  # a change that takes a few rows is one change, but a spike is two
        pair = np.array([change(joined[-1]), change(event)]) if joined else np.zeros(2)
        if joined and event.first == joined[-1].last + 1 and abs(pair.sum()) > np.abs(pair).max() / 2:
            first = joined.pop().first
            event = Event(first, event.last, float(breaks[:, first : event.last + 1].any(axis=1).mean()))
        joined.append(event)
    return joined


def _told(name: str, path: np.ndarray, breaks: np.ndarray, event: Event, times: list[str], level: float) -> str:
    inside = breaks[:, event.first : event.last + 1]
    before, after = path[inside.any(axis=1)][:, [max(event.first - 1, 0), event.last]].T
    change = after - before
    lower, upper = np.quantile(np.sign(change.mean()) * change, [(1 - level) / 2, (1 + level) / 2])
    likeliest = times[event.first + int(inside.sum(axis=0).argmax())]
    when = f"between {times[event.first]} and {times[event.last]}, most likely in " * (event.last > event.first)
    return (
        f"{name} {'rose' if change.mean() > 0 else 'fell'} by {abs(change.mean()):.3g} ({level:.0%} interval "
        f"{lower:.3g} to {upper:.3g}), from {before.mean():.3g} to {after.mean():.3g}, {when or 'in '}{likeliest} "
        f"(probability {summaries.chance(event.probability)})."
    )


def findings(estimate: Estimate, times: list[str], level: float) -> list[str]:
    """Spillover first, then the other coefficients."""
    paths, breaks, places = _draws(estimate)
    is_network, sentences, calm = estimate.state["is_network"].to_numpy()[places], [], []
    for k in np.argsort(~is_network, kind="stable"):
        name, path, broken = estimate.labels[MOVING][k], paths[..., k], breaks[..., k]
        name += " (at the regressors' means)" * bool(np.count_nonzero(_centring(estimate, places)[k]) > 1)
        found, lead = events(path, broken, CLAIMED), "Spillover changed" if is_network[k] else "A break"
        if not found:
            found, lead = (
                events(path, broken, _POSSIBLE),
                "Spillover may have changed" if is_network[k] else "Perhaps a break",
            )
        sizes = [abs((path[:, each.last] - path[:, max(each.first - 1, 0)]).mean()) for each in found]
        for index in np.sort(np.argsort(sizes)[-_MOST_TOLD:]):
            sentences.append(f"{lead}: {_told(name, path, broken, found[index], times, level)}")
        if len(found) > _MOST_TOLD:
            sentences.append(
                f"{name} has {counted(len(found) - _MOST_TOLD, 'smaller break')} besides. So many may mean drift, "
                "one-row shocks or overdispersion: compare with shrinkage, a common shock or another family."
            )
        if not found:
            calm.append(f"{name} ({summaries.chance(broken.any(axis=1).mean())})")
    return sentences + [f"No break could be dated (probability of any) in: {', '.join(calm)}."] * bool(calm)
