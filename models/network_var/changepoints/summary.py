"""The breaks of a fitted network VAR, as a table and as findings.

The posterior often knows that a coefficient broke, but not the exact date. So breaks are reported as events: the
shortest disjoint spans of time that each hold a break with a stated probability. Adjacent spans are joined unless their
changes largely cancel. An event's size is the change across its span, in the draws that break there.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from spillover.models.core import summaries
from spillover.models.core.arrays import flattened
from spillover.models.core.findings import Finding, Interval
from spillover.models.network_var.changepoints.findings import Break, NoDatedBreak, SmallerBreaks, Subject
from spillover.models.network_var.results.posterior import DrawnPosterior
from spillover.models.parts.hyperparameters import MOVING

_CLAIMED = 0.9  # the probability from which a break is reported without a hedge
_POSSIBLE = 0.5  # failing that, breaks that are more likely than not are reported as tentative
_WIDTHS = (1, 2, 3, 5, 8, 13, 21)  # the spans that are tried, in time steps; a longer one would hardly date a break
_MOST_REPORTED = 4  # breaks for each coefficient, so that the findings stay short


class Event(NamedTuple):
    """At least one break in the time steps from `first` to `last`."""

    first: int
    last: int
    probability: float

    def change(self, path: np.ndarray) -> float:
        return path[self.last] - path[max(self.first - 1, 0)]


def _centring(posterior: DrawnPosterior) -> np.ndarray:
    """(M, M). With centred slopes it is not the intercept that breaks, but the prediction at the regressors' means."""
    scaling, moves = posterior.scaling, posterior.design.moves
    return (np.linalg.inv(scaling.basis) / scaling.scale[:, None])[np.ix_(moves, moves)]


def _paths_and_breaks(posterior: DrawnPosterior) -> tuple[np.ndarray, np.ndarray]:
    """The paths of the quantities that break, and their break indicators: (draw, T, M) each."""
    flat = flattened(posterior.draws[["coefficients", "is_break"]])
    return flat["coefficients"][..., posterior.design.moves] @ _centring(posterior).T, flat["is_break"]


def table(posterior: DrawnPosterior, columns: dict[str, np.ndarray]) -> xr.Dataset:
    """These (T, M) columns, with one entry for each time step and moving coefficient."""
    time, coefficient = np.meshgrid(
        np.arange(len(posterior.times)), np.flatnonzero(posterior.design.moves), indexing="ij"
    )
    columns = {"time": time, "coefficient": coefficient, **columns}
    return summaries.entries(**{name: np.ravel(each) for name, each in columns.items()})


def smoothed_columns(posterior: DrawnPosterior) -> dict[str, np.ndarray]:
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


def _detected(posterior: DrawnPosterior, paths: np.ndarray) -> np.ndarray:
    """The plug-in detector of Papamichalis, Ruane and Papamichalis (2025), Theorem 3.8, dated at the new value.
    Its threshold must shrink more slowly than sqrt(log T / T); this one is break_sd times the root of that."""
    is_logged = posterior.design.is_logged[posterior.design.moves]
    mean = np.log(paths, out=paths.copy(), where=is_logged).mean(axis=0)
    threshold = posterior.values.break_sd * (np.log(len(mean)) / len(mean)) ** 0.25
    return np.abs(np.diff(mean, axis=0, prepend=mean[:1])) > threshold


def _shortest_spans(breaks: np.ndarray, least: float) -> list[Event]:
    """Disjoint spans of time that hold a break in at `least` this share of the (draw, T) `breaks`."""
    totals = np.pad(breaks.cumsum(axis=1), ((0, 0), (1, 0)))
    taken = np.zeros(breaks.shape[1], dtype=bool)
    found = []
    for width in _WIDTHS:
        probabilities = (totals[:, width:] > totals[:, :-width]).mean(axis=0)
        for first in np.argsort(-probabilities, kind="stable")[: (probabilities >= least).sum()]:
            if not taken[first : first + width].any():
                taken[first : first + width] = True
                found.append(Event(int(first), int(first) + width - 1, float(probabilities[first])))
    return sorted(found)


def _events(path: np.ndarray, breaks: np.ndarray, least: float) -> list[Event]:
    """The same, with adjacent spans joined: a change that takes a few time steps is one event, but a spike is two."""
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


def _as_finding(
    subject: Subject, path: np.ndarray, breaks: np.ndarray, event: Event, times: list[str], level: float, least: float
) -> Break:
    inside = breaks[:, event.first : event.last + 1]
    before, after = path[inside.any(axis=1)][:, [max(event.first - 1, 0), event.last]].T
    size = Interval(*summaries.band(np.sign(np.mean(after - before)) * (after - before), level))
    likeliest = times[event.first + int(inside.sum(axis=0).argmax())]
    span = times[event.first], times[event.last]
    return Break(subject, before.mean(), after.mean(), size, span, likeliest, event.probability, least < _CLAIMED)


def findings(posterior: DrawnPosterior, level: float) -> list[Finding]:
    """Spillover first, then the other coefficients."""
    paths, breaks = _paths_and_breaks(posterior)
    is_network = posterior.design.is_network[posterior.design.moves]
    is_centred = np.count_nonzero(_centring(posterior), axis=1) > 1
    times = list(posterior.times.astype(str))
    found: list[Finding] = []
    undated = {}
    for k in np.argsort(~is_network, kind="stable"):
        subject = Subject(posterior.labels[MOVING][k], bool(is_centred[k]))
        path, broken = paths[..., k], breaks[..., k]
        least = _CLAIMED if _shortest_spans(broken, _CLAIMED) else _POSSIBLE
        events = _events(path, broken, least)
        sizes = [abs(each.change(path.mean(axis=0))) for each in events]
        for index in np.sort(np.argsort(sizes)[-_MOST_REPORTED:]):
            found.append(_as_finding(subject, path, broken, events[index], times, level, least))
        if len(events) > _MOST_REPORTED:
            found.append(SmallerBreaks(subject, len(events) - _MOST_REPORTED))
        if not events:
            undated[subject] = float(broken.any(axis=1).mean())
    return [*found, NoDatedBreak(undated)] if undated else found
