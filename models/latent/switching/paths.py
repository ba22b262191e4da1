"""Draws of the slots' whole paths. They seldom switch, so a draw is its last states and a list of its switches."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from spillover.filters.slots.state import Slots
from spillover.models.latent.switching.design import SlotDesign

LISTED = "switch_place", "switch_state"  # (time, node, slot) as one index, or -1; and the state up to then
_DIMS = "chain", "draw", "switch"


def switches_of(paths: np.ndarray) -> np.ndarray:
    """(2, switch), as `LISTED`, of (N, L, T) states."""
    by_step = paths.reshape(-1, paths.shape[2]).T
    places = np.flatnonzero(by_step[1:] != by_step[:-1])
    return np.array([places, by_step[np.divmod(places, by_step.shape[1])]], dtype=np.int32)


def with_lists(draws: xr.Dataset, lists: Sequence[np.ndarray]) -> xr.Dataset:
    """With each draw's switches, padded to one length."""
    padded = np.full((2, len(lists), max(1, *(each.shape[1] for each in lists))), -1, dtype=np.int32)
    for index, each in enumerate(lists):
        padded[:, index, : each.shape[1]] = each
    padded = padded.reshape(2, draws.sizes["chain"], draws.sizes["draw"], -1)
    listed = {name: (_DIMS, each) for name, each in zip(LISTED, padded, strict=True)}
    return draws.drop_vars(LISTED, errors="ignore").assign(listed)


def _lists(draws: xr.Dataset) -> Iterator[np.ndarray]:
    padded = np.stack([draws[name].to_numpy().reshape(-1, draws.sizes["switch"]) for name in LISTED], axis=1)
    return (each[:, each[0] >= 0] for each in padded)


def switched_after(design: SlotDesign, draws: xr.Dataset, t: int, sources: np.ndarray) -> xr.Dataset:
    """The draws, with these (draw, N, L) `sources` after their last time step, `t`."""
    last = draws["last_sources"]
    states = np.stack([design.state_of(last.to_numpy().reshape(sources.shape)), design.state_of(sources)], axis=3)
    offset = np.array([[t * sources[0].size], [0]], dtype=np.int32)
    lists = [np.hstack([old, switches_of(new) + offset]) for old, new in zip(_lists(draws), states, strict=True)]
    return with_lists(draws, lists).assign(last_sources=last.copy(data=sources.reshape(last.shape)))


def slots_of(design: SlotDesign, draws: xr.Dataset) -> Iterator[Slots]:
    """For each of these draws, which are along one dimension."""
    lasts, weights = design.state_of(draws["last_sources"].to_numpy()), draws["source_weights"].to_numpy()
    for last, weight, (places, states) in zip(lasts, weights, _lists(draws), strict=True):
        paths = np.repeat(last.reshape(-1, 1), draws.sizes["time"], axis=1)
        for t, slot, state in zip(*np.divmod(places[::-1], last.size), states[::-1], strict=True):
            paths[slot, : t + 1] = state
        yield Slots(paths.reshape(*last.shape, -1), weight.astype(float))


def pymc_variables(design: SlotDesign, every: Sequence[Slots] | Iterator[Slots], n_steps: int) -> xr.Dataset:
    """As `pymc_model.generative` has them. A fresh draw that changed nothing is left out."""
    room, found = design.most_fresh_draws(n_steps), []
    for paths, _ in every:
        places = np.flatnonzero(paths[..., 1:] != paths[..., :-1])
        design.require_room_for(len(places), n_steps)
        gaps, states = np.ones(room + 1, np.int32), np.zeros(room + 1, np.int16)
        gaps[: len(places) + 1] = np.diff(places, prepend=-1, append=paths[..., 1:].size)
        states[: len(places)] = paths[..., :-1].ravel()[places]
        found.append((paths[..., -1], gaps, states))
    dims = {"last_states": ("node", "slot"), "fresh_gaps": ("fresh",), "fresh_states": ("fresh",)}
    columns = zip(dims, zip(*found, strict=True), strict=True)
    # As floats, since ArviZ cannot plot whole numbers that never change.
    return xr.Dataset({name: (("draw", *dims[name]), np.array(each, dtype=float)) for name, each in columns})
