"""The breaks of a fitted network VAR, as a table and as words."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from spillover.data.errors import counted
from spillover.models.core import summaries
from spillover.models.core.arrays import flattened
from spillover.models.parts.hyperparameters import MOVING

if TYPE_CHECKING:
    from spillover.models.network_var.changepoints.posterior import BreakingPosterior

CLAIMED, _POSSIBLE = 0.9, 0.5
_WIDTHS = (1, 2, 3, 5, 8, 13, 21)
_MOST_TOLD = 4  # for each coefficient


class Event(NamedTuple):
    """At least one break in the rows from `first` to `last`."""

    first: int
    last: int
    probability: float

    def change(self, path: np.ndarray) -> float:
        return path[self.last] - path[max(self.first - 1, 0)]


def _centring(posterior: "BreakingPosterior") -> np.ndarray:
    """(M, M). With centred slopes it is not the intercept that breaks, but the prediction at the regressors' means."""
    scaling, moves = posterior.scaling, posterior.design.moves
    return (np.linalg.inv(scaling.basis) / scaling.scale[:, None])[np.ix_(moves, moves)]


def _paths_and_breaks(posterior: "BreakingPosterior") -> tuple[np.ndarray, np.ndarray]:
    """What breaks, and when: (draw, T, M) each."""
    flat = flattened(posterior.draws[["coefficients", "is_break"]])
    return flat["coefficients"][..., posterior.design.moves] @ _centring(posterior).T, flat["is_break"]


def table(posterior: "BreakingPosterior", filtered: bool) -> xr.Dataset:
    if filtered:
        columns = {"probability": posterior.breaks.probability, "probability_recent": posterior.breaks.recent}
    else:
        columns = _smoothed_columns(posterior)
    time, coefficient = np.meshgrid(
        np.arange(len(posterior.times)), np.flatnonzero(posterior.design.moves), indexing="ij"
    )
    columns = {"time": time, "coefficient": coefficient, **columns}
    return summaries.entries(**{name: np.ravel(each) for name, each in columns.items()})


def _smoothed_columns(posterior: "BreakingPosterior") -> dict[str, np.ndarray]:
    paths, breaks = _paths_and_breaks(posterior)
    steps = np.diff(paths, axis=1, prepend=paths[:, :1])
    count = breaks.sum(axis=0)
    with np.errstate(invalid="ignore"):
        size = (steps * breaks).sum(axis=0) / count
        size_sd = np.sqrt(((steps - size) ** 2 * breaks).sum(axis=0) / (count - 1))
    padded = np.pad(breaks, ((0, 0), (1, 1), (0, 0)))
    return {
        "probability": breaks.mean(axis=0),
        "probability_nearby": (padded[:, :-2] | breaks | padded[:, 2:]).mean(axis=0),
        "size": size,
        "size_sd": size_sd,
        "detected": _detected(posterior, paths),
    }


def _detected(posterior: "BreakingPosterior", paths: np.ndarray) -> np.ndarray:
    """The plug-in detector of Papamichalis, Ruane and Papamichalis (2025), Theorem 3.8, dated at the new value.
    Its threshold must shrink more slowly than sqrt(log T / T); this one is break_sd times the root of that."""
    is_logged = posterior.design.is_logged[posterior.design.moves]
    mean = np.log(paths, out=paths.copy(), where=is_logged).mean(axis=0)
    threshold = posterior.values.break_sd * (np.log(len(mean)) / len(mean)) ** 0.25
    return np.abs(np.diff(mean, axis=0, prepend=mean[:1])) > threshold


def _shortest_spans(breaks: np.ndarray, least: float) -> list[Event]:
    """Spans of rows, apart from each other, that hold a break in at `least` this share of the (draw, T) `breaks`."""
    totals = np.pad(breaks.cumsum(axis=1), ((0, 0), (1, 0)))
    taken = np.zeros(breaks.shape[1], dtype=bool)
    found = []
    for width in _WIDTHS:
        chances = (totals[:, width:] > totals[:, :-width]).mean(axis=0)
        for first in np.argsort(-chances, kind="stable")[: (chances >= least).sum()]:
            if not taken[first : first + width].any():
                taken[first : first + width] = True
                found.append(Event(int(first), int(first) + width - 1, float(chances[first])))
    return sorted(found)


def _events(path: np.ndarray, breaks: np.ndarray, least: float) -> list[Event]:
    """The same, with neighbouring spans joined: a change that takes a few rows is one change, but a spike is two."""
    mean = path.mean(axis=0)
    joined: list[Event] = []
    for event in _shortest_spans(breaks, least):
        if joined and event.first == joined[-1].last + 1:
            pair = np.array([joined[-1].change(mean), event.change(mean)])
            if abs(pair.sum()) > np.abs(pair).max() / 2:
                first = joined.pop().first
                event = Event(first, event.last, float(breaks[:, first : event.last + 1].any(axis=1).mean()))
        joined.append(event)
    return joined


def _told(name: str, path: np.ndarray, breaks: np.ndarray, event: Event, times: list[str], level: float) -> str:
    inside = breaks[:, event.first : event.last + 1]
    before, after = path[inside.any(axis=1)][:, [max(event.first - 1, 0), event.last]].T
    change = after - before
    lower, upper = np.quantile(np.sign(change.mean()) * change, [(1 - level) / 2, (1 + level) / 2])
    when = f"in {times[event.first + int(inside.sum(axis=0).argmax())]}"
    if event.last > event.first:
        when = f"between {times[event.first]} and {times[event.last]}, most likely {when}"
    return (
        f"{name} {'rose' if change.mean() > 0 else 'fell'} by {abs(change.mean()):.3g} ({level:.0%} interval "
        f"{lower:.3g} to {upper:.3g}), from {before.mean():.3g} to {after.mean():.3g}, {when} "
        f"(probability {summaries.chance(event.probability)})."
    )


def findings(posterior: "BreakingPosterior", level: float) -> list[str]:
    """Spillover first, then the other coefficients."""
    paths, breaks = _paths_and_breaks(posterior)
    is_network = posterior.design.is_network[posterior.design.moves]
    is_centred = np.count_nonzero(_centring(posterior), axis=1) > 1
    times = list(posterior.times.astype(str))
    sentences, calm = [], []
    for k in np.argsort(~is_network, kind="stable"):
        name = posterior.labels[MOVING][k]
        if is_centred[k]:
            name += " (at the regressors' means)"
        path, broken = paths[..., k], breaks[..., k]
        found = _events(path, broken, CLAIMED)
        lead = "A break in this fit"
        if not found:
            found = _events(path, broken, _POSSIBLE)
            lead = "Perhaps a break in this fit"
        sizes = [abs(each.change(path.mean(axis=0))) for each in found]
        for index in np.sort(np.argsort(sizes)[-_MOST_TOLD:]):
            sentences.append(f"{lead}: {_told(name, path, broken, found[index], times, level)}")
        if len(found) > _MOST_TOLD:
            sentences.append(
                f"{name} has {counted(len(found) - _MOST_TOLD, 'smaller break')} besides. So many may mean drift, "
                "one-row shocks or overdispersion: compare with shrinkage, a common shock or another family."
            )
        if not found:
            calm.append(f"{name} ({summaries.chance(broken.any(axis=1).mean())})")
    if calm:
        sentences.append(f"No break could be dated (probability of any) in: {', '.join(calm)}.")
    return sentences
