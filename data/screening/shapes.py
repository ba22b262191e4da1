"""Series whose whole course is suspect: straight lines, running totals, and an unfinished end."""

from typing import NamedTuple

import numpy as np

from spillover.data.screening.summaries import Summaries, evenly, mean_of, quantile_of

_FEWEST_STEPS = 10  # below which any of these can be chance
_SAMPLED_STEPS = 60  # in which straight lines are looked for; they are then checked in all
_MOSTLY_STRAIGHT = 0.7  # of a series' points; quarters interpolated between years have three in four
_STEEP = 10  # roundings in one step, from which a line that is straight but for rounding cannot be a smooth series
_MOST_SERIES = 200  # from which the panel's common course is judged
_MOST_STEPS = 600  # likewise, at the panel's end

_RARE_FALLS = 0.03  # of a running total's changes, which are its corrections
_NO_FALLS = 0.005  # likewise, for one that does not start from nothing
_FROM_NOTHING = 3.0  # a first value of at most so many early increments
_ERRATIC = 0.2  # the increments' typical change, as a share of their size; a growing stock's is smaller
_MANY_STEPS = 80  # over which erratic growth would have had a fall
_MOST_OF_THEM = 0.7  # of the series must agree

_LONGEST_TAIL = 4  # time steps that may be unfinished
_SEASONS = (1, 4, 5, 7, 12, 24, 52, 168)  # lags against which the total is set, to find the one that predicts it best
_LEAST_FALL = 0.2  # in logs, for the last time step
_LEAST_FIRST_FALL = 0.1  # and for the first of the tail
_SDS = 3.5  # of the total's usual errors, that the last must exceed
_FIRST_SDS = 2.0  # and the first
_RARE_FALL = 0.015  # the quantile of earlier errors that the last must exceed too, since seasons and holidays also dip


def _straight_share(values: np.ndarray, steps: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
    before, after = values[steps] - values[steps - 1], values[steps + 1] - values[steps]
    bends, slopes = np.abs(after - before), np.abs(after)
    leeway = np.where(slopes >= _STEEP * resolutions, 1.01, 0.01) * resolutions
    is_straight = (bends <= leeway) & (slopes > resolutions / 2)
    counts = (~np.isnan(bends)).sum(axis=0)
    return np.where(counts >= min(_FEWEST_STEPS, len(steps)), is_straight.sum(axis=0) / np.maximum(counts, 1), 0)


def _are_lines(values: np.ndarray, resolutions: np.ndarray) -> np.ndarray:
    """Whether each series keeps within its rounding of one sloping line, however gentle."""
    times = np.where(np.isnan(values), np.nan, np.arange(len(values))[:, None])
    times, values = times - mean_of(times), values - mean_of(values)
    slopes = mean_of(times * values) / np.fmax(mean_of(times**2), 1)
    is_near = np.fmax.reduce(np.abs(values - slopes * times)) <= 0.75 * resolutions
    return is_near & (np.abs(slopes) * len(values) > _STEEP * resolutions) & ((times == times).sum(0) >= _FEWEST_STEPS)


def straight_lines(found: Summaries) -> np.ndarray:
    """The series that are mostly made of straight lines, as after interpolation."""
    values, resolutions = found.values, found.resolutions
    if len(values) < _FEWEST_STEPS + 2:
        return np.zeros(0, dtype=int)
    steps = 1 + np.sort(np.random.default_rng(0).permutation(len(values) - 2)[:_SAMPLED_STEPS])
    bends = np.abs(values[steps + 1] - 2 * values[steps] + values[steps - 1])
    nodes = np.flatnonzero((bends <= 2.01 * resolutions).sum(axis=0) > (~np.isnan(bends)).sum(axis=0) / 2)
    nodes = nodes[found.highest[nodes] - found.lowest[nodes] > _STEEP * resolutions[nodes]]
    shares = _straight_share(values[:, nodes], np.arange(1, len(values) - 1), resolutions[nodes])
    return nodes[(shares >= _MOSTLY_STRAIGHT) | _are_lines(values[:, nodes], resolutions[nodes])]


def are_running_totals(found: Summaries, is_skipped: np.ndarray) -> bool:
    """They hardly ever fall. So does a growing stock, but that starts well above zero and grows smoothly."""
    nodes = np.flatnonzero((found.highest > found.lowest) & ~is_skipped)
    nodes = nodes[evenly(len(nodes), _MOST_SERIES)]
    if not len(nodes) or len(found.values) < _FEWEST_STEPS or found.has_negatives:
        return False
    if (found.changes[:, nodes] < 0).mean() > 2 * _RARE_FALLS:
        return False
    values = found.values[:, nodes]
    changes = np.diff(values, axis=0)
    falls = (changes < 0).sum(axis=0) / np.maximum((~np.isnan(changes)).sum(axis=0), 1)
    firsts = np.isnan(values).argmin(axis=0)
    early = np.take_along_axis(changes, (firsts + np.arange(5)[:, None]).clip(max=len(changes) - 1), axis=0)
    start = values[firsts, np.arange(len(nodes))]
    from_nothing = (start <= _FROM_NOTHING * np.fmax.reduce(early)) | (start <= found.highest[nodes] / 1000)
    is_erratic = quantile_of(np.abs(np.diff(changes, axis=0)), 0.5) >= _ERRATIC * quantile_of(changes, 0.5)
    is_midway = is_erratic & (falls <= _NO_FALLS) & (len(values) >= _MANY_STEPS) & found.is_whole
    return bool(np.mean((falls <= _RARE_FALLS) & (from_nothing | is_midway)) >= _MOST_OF_THEM)


class Tail(NamedTuple):
    length: int
    share: float  # the last time step's total, over what the earlier ones predict


def _log_ratios(values: np.ndarray, lag: int) -> np.ndarray:
    """(T,) of the total to that so many time steps before, over the series that are observed at both."""
    later, earlier = values[lag:], values[:-lag]
    is_seen = ~np.isnan(later + earlier)
    now, then = (np.where(is_seen, each, 0).sum(axis=1) for each in (later, earlier))
    ratios = np.log(np.maximum(now / np.where(then > 0, then, np.nan), 1e-3))
    return np.append(np.full(lag, np.nan), ratios)


def _spread(errors: np.ndarray) -> float:
    return float(1.5 * quantile_of(np.abs(errors - quantile_of(errors, 0.5)), 0.5))


def unfinished_tail(found: Summaries) -> Tail | None:
    """The last time steps, if nearly all the series fell in them, further than they ever do together."""
    nodes = np.flatnonzero(found.highest > found.lowest)
    if found.has_negatives or len(nodes) < 3 or len(found.values) < 2 * _FEWEST_STEPS:
        return None
    values = found.values[-_MOST_STEPS:, nodes[evenly(len(nodes), _MOST_SERIES)]]
    by_lag = {lag: _log_ratios(values, lag) for lag in _SEASONS if 3 * lag <= len(values)}
    # The change on the season before, less that change one step earlier.
    errors = {lag: each if lag == 1 else np.diff(each, prepend=np.nan) for lag, each in by_lag.items()}
    roughness = {lag: np.nan_to_num(mean_of(np.abs(each[:-_LONGEST_TAIL])), nan=np.inf) for lag, each in errors.items()}
    lag = min(roughness, key=roughness.__getitem__)
    history = errors[lag][:-_LONGEST_TAIL]
    if (~np.isnan(history)).sum() < _FEWEST_STEPS:
        return None
    sd = max(_spread(history), _spread(history[-2 * _FEWEST_STEPS :]) / 2)
    for length in range(_LONGEST_TAIL, 0, -1):
        # A decline that was under way is no surprise.
        trend = min(np.nan_to_num(quantile_of(errors[lag][-length - 3 : -length], 0.5)), 0) * (lag == 1)
        falls = trend - errors[lag][-length:]
        earlier = np.convolve(history, np.ones(length), "valid")
        least = max(_LEAST_FALL, _SDS * sd * np.sqrt(length), -1.1 * quantile_of(earlier, _RARE_FALL))
        before = values[-1 - (length if lag == 1 else lag)]
        is_known = (before > 0) & ~np.isnan(values[-1])
        is_shared = is_known.sum() > 2 and np.mean(values[-1, is_known] < before[is_known]) >= _MOST_OF_THEM
        if (
            is_shared
            and falls.sum() > least
            and falls[0] > max(_LEAST_FIRST_FALL, _FIRST_SDS * sd)
            and falls.min() > -sd
        ):
            return Tail(length, float(np.exp(-falls.sum())))
    return None
