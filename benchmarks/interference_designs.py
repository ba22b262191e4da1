"""Panels on a lattice, in which an intervention reaches the neighbours or seems to."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Trial(NamedTuple):
    frame: pd.DataFrame
    edges: pd.DataFrame
    treated: list[str]
    at: int
    effects: pd.DataFrame  # the true ones, from `at` on


def lattice(side):
    """Its nodes' names, their distances, and its edges."""
    places = np.indices((side, side)).reshape(2, -1).T
    distances = np.abs(places[:, None] - places).sum(axis=2)
    names = np.array([f"d{node:02d}" for node in range(side * side)])
    targets, sources = np.nonzero(distances == 1)
    return names, distances, pd.DataFrame({"source": names[sources], "target": names[targets]})


def epidemic(seed, ratio=0.5, side=6):
    """Weekly counts with a yearly season. After two years a measure multiplies the mean by `ratio` in four districts,
    and the effect travels on with the infections. On a side of 6, no district is more than two hops from them."""
    rng, (names, distances, edges) = np.random.default_rng(seed), lattice(side)
    weights = (distances == 1) / (distances == 1).sum(axis=1, keepdims=True)
    is_treated = np.isin(np.arange(side * side), [side + 1, side + 4, 4 * side + 1, 4 * side + 4])
    population, at, length = np.round(np.exp(rng.normal(13, 0.3, len(names)))), 104, 130

    def mean(last, week, is_on):
        endemic = 5e-5 * population * np.exp(0.5 * np.sin(2 * np.pi * week / 52))
        return (endemic + 0.45 * last + 0.35 * weights @ last) * np.where(is_treated & is_on, ratio, 1)

    counts = np.full((length, len(names)), 100.0)
    for week in range(1, length):
        counts[week] = rng.negative_binomial(50, 50 / (50 + mean(counts[week - 1], week, week >= at)))
    with_it = without = counts[at - 1]
    effects = []
    for week in range(at, length):
        with_it, without = mean(with_it, week, True), mean(without, week, False)
        effects.append(with_it - without)
    frames = pd.DataFrame(counts, columns=names), pd.DataFrame(effects, range(at, length), names)
    return Trial(frames[0], edges, list(names[is_treated]), at, frames[1])


def regional(seed, shocks="walk", side=8, direct=4.0, before=40, after=10):
    """A common walk, noise, and shocks that fade with the distance on the map. They are a slow `walk`, `lasting` for a
    few time steps, or `sudden`, which is one shift at the start that the pre-period gives no hint of. Two treated nodes
    gain `direct`, and their neighbours half of that."""
    rng, (names, distances, edges) = np.random.default_rng(seed), lattice(side)
    length = before + after
    field = rng.normal(size=(length, len(names))) @ np.linalg.cholesky(np.exp(-distances / 3)).T
    if shocks == "walk":
        field = 0.25 * field.cumsum(axis=0)
    elif shocks == "lasting":
        field = 2 * pd.DataFrame(field).ewm(alpha=0.3).mean().to_numpy()
    else:
        field = 0.7 * field[0] * (np.arange(length) >= before)[:, None]
    values = 50 + rng.normal(size=(length, 1)).cumsum(axis=0) + field + rng.normal(0, 0.7, field.shape)
    treated = rng.choice(len(names), 2, replace=False)
    hops = distances[treated].min(axis=0)
    effects = np.tile(direct * np.select([hops == 0, hops == 1], [1, 0.5]), (after, 1))
    values[before:] += effects
    frames = pd.DataFrame(values, columns=names), pd.DataFrame(effects, range(before, length), names)
    return Trial(frames[0], edges, list(names[treated]), before, frames[1])


def planted(frame, edges, rng, steps, direct):
    """The same two effects, on a real panel's last `steps`."""
    treated = [str(name) for name in rng.choice(np.unique(edges["source"]), 2, replace=False)]
    is_neighbour = frame.columns.isin(edges["target"][edges["source"].isin(treated)])
    shifts = direct * np.where(frame.columns.isin(treated), 1, 0.5 * is_neighbour)
    frame = frame.reset_index(drop=True).astype(float)
    effects = pd.DataFrame(np.tile(shifts, (steps, 1)), frame.index[-steps:], frame.columns)
    return Trial(frame.add(effects, fill_value=0), edges, treated, len(frame) - steps, effects)
