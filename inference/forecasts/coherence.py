"""Making a model's paths agree with what the panel knows and the model does not: the counts that have been reported of
its incomplete time steps, and the series that are sums of others. Both hold on the original scale."""

import numpy as np

from spillover.data.alignment.sums import sums_in
from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.inference.forecasts.nowcasting import nowcast
from spillover.inference.forecasts.scales import Anchor


def _with_reports(
    original: np.ndarray, panel: Panel, sums: list[int], rng: np.random.Generator, notes: list[str]
) -> None:
    """In place."""
    reports = panel._pending.copy()
    reports[:, sums] = np.nan
    parts = zip(*map(panel._variables.split, (original, reports)), panel._screening.parts, strict=True)
    for name, (paths, reported, screening) in zip(panel.variables or [""], parts, strict=True):
        subject = f"The nowcast of {name}" if name else "The nowcast"
        if not (screening.are_whole and screening.are_never_negative):
            notes.append(f"{subject} ignores the incomplete values, which are not counts and so may move either way.")
        elif np.nanmax(screening.values) <= 1:  # zeros and ones, of which a reported one is final
            paths[:, : len(reported)] = np.fmax(paths[:, : len(reported)], reported)
        else:
            paths[...] = nowcast(paths, reported, not (paths % 1 > 0).any(), rng)
            notes.append(
                f"{subject} takes the counts so far as an unknown part of the final ones, alike among the nodes. The "
                "forecast follows from it."
            )


def _summed(original: np.ndarray, panel: Panel, sums: dict[int, np.ndarray], notes: list[str]) -> None:
    """In place. A sum keeps its own forecast where a member has none."""
    is_lost = np.isnan(original).any(axis=0)
    is_late = np.isnan(panel.original[-1])
    done = []
    for node, members in sums.items():
        is_whole = ~is_lost[:, members].any(axis=1)
        original[:, is_whole, node] = original[..., members].sum(axis=2)[:, is_whole]
        if is_whole.any():
            done.append(node)
        if not is_whole.all():
            lost = listing(panel.nodes[members[is_lost[:, members].any(axis=0)]])
            notes.append(f"'{panel.nodes[node]}' keeps the model's own forecast, since there is none for {lost}.")
        elif is_late[members].any() and not is_late[node]:
            late = listing(panel.nodes[members[is_late[members]]])
            notes.append(f"The forecast of '{panel.nodes[node]}' includes {late}, whose last value is missing.")
    if len(done) == 1:
        members = sums[done[0]]
        notes.append(
            f"'{panel.nodes[done[0]]}' is the sum of {len(members):,} other series, and is forecast as their sum."
        )
    elif done:
        notes.append(f"{listing(panel.nodes[done])} are sums of other series, and are forecast as those sums.")


def coherent(values: np.ndarray, anchor: Anchor, given: np.ndarray | None, seed: int, notes: list[str]) -> np.ndarray:
    """The (draw, time, node) paths, on their own scale. A scenario's `given` values, NaN where free, stay."""
    panel = anchor.panel
    sums = sums_in(panel)
    if not (sums or panel._n_pending):
        return values
    is_given = np.zeros(values.shape[1:], dtype=bool) if given is None else ~np.isnan(given)
    before = anchor.to_original(values)
    original = before.copy()
    with np.errstate(over="ignore", invalid="ignore"):
        if panel._n_pending:
            _with_reports(original, panel, list(sums), np.random.default_rng(seed), notes)
        if is_given.any():
            original = anchor.to_original(np.where(is_given, values, anchor.from_original(original)))
        _summed(original, panel, sums, notes)
    if held := [node for node in sums if is_given[:, node].any()]:
        notes.append(f"Where the scenario gives {listing(panel.nodes[held])}, the members need not add up to it.")
    found = anchor.from_original(original)
    # What cannot be taken to the original scale and back, for want of a last level, stays as the model drew it.
    is_kept = is_given | np.isnan(found) | (original == before).all(axis=(0, 1))
    return np.where(is_kept, values, found)
