"""Is it really the network? The stress tests of Papamichalis, Ruane and Papamichalis (2025), Table 14.

One model is backtested with its network, without it, and with edges deleted, blurred, rewired or relabelled. A placebo
in time then offers the model without a network its neighbours' values from whole seasons earlier. If the network
matters, it beats them all.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spillover.data import perturbations
from spillover.data.alignment.stacking import network_of_nodes, stacked_network
from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.inference.backtesting import running
from spillover.inference.backtesting.result import Backtest
from spillover.inference.display import plots
from spillover.models import gaps
from spillover.models.core.model import Trainable
from spillover.models.selection import seasons

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ORIGINAL, NONE, SHIFTED = "original", "no network", "shift in time"
_SHORTEST_SHIFT = 12  # time steps, by which a true spillover has mostly died out
_PLACEBO = "neighbours, shifted in time"
_MOST_DENSE = 2000  # nodes; mixing in a uniform network makes W dense


def stress_test(
    model: Any,
    panel: Panel | Any = None,
    *,
    last: int = 12,
    horizons: int | Sequence[int] = 1,
    draws: int | None = None,
    level: float = 0.9,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool = True,
) -> Backtest:
    """Backtest one model without its network, with it, with it damaged in several ways, and with the neighbours'
    series shifted in time.

    Parameters
    ----------
    model
        A model, or a `Fit`, which stands for its model on its own panel.
    panel, last, horizons, draws
        As for `backtest`.
    level
        The probability that each central credible interval holds.
    seed
        Makes the result repeatable.
    executor
        A `concurrent.futures.Executor` for the independent parts. The result is the same with any.
    progress
        Show a progress line when standard error is a terminal.

    Returns
    -------
    Backtest
        Its ``differences()`` are the gains over no network. If the network matters, damage erodes them.
    """
    ((model, panel),) = running.entries_of({"model": model}, panel).values()
    require_whole("seed", seed, 0)
    horizons = running.checked_horizons(panel, last, horizons, None)
    if not model.uses_network(panel):
        raise InputError("This model does not use a given network, so there is none to stress. Fit it with one.")
    rng, notes = np.random.default_rng(seed), []
    damage: dict[str, Any] = {
        f"delete {share:.0%} of edges": lambda each, share=share: perturbations.thinned(each, share, rng)
        for share in (0.05, 0.2, 0.5)
    }
    if getattr(model, "decay", None):
        notes.append("Mixing with a uniform network is left out, because it leaves a decay no distances to learn from.")
    elif len(panel.nodes) <= _MOST_DENSE:
        damage |= {
            f"mix {share:.0%} uniform": lambda each, share=share: perturbations.blurred(each, share)
            for share in (0.25, 0.5)
        }
    else:
        notes.append(f"Mixing with a uniform network is left out past {_MOST_DENSE:,} nodes, because it is dense.")
    damage |= {
        "rewire": lambda each: perturbations.rewired(each, rng),
        "permute labels": lambda each: perturbations.permuted(each, rng),
    }
    if any(each.times is not None for each in panel.networks.values()):
        held = panel.times[len(panel.times) - last - horizons[-1]]
        damage |= {"carry forward": lambda each: each.until(held), "delay": perturbations.delayed}
    bare, bare_panel = model.ablations(panel)[NONE]
    entries = {NONE: (bare, bare_panel), ORIGINAL: (model, panel)}
    for name, change in damage.items():
        changed = {key: change(network_of_nodes(each, panel._variables)) for key, each in panel.networks.items()}
        entries[name] = (
            model,
            panel.with_networks({key: stacked_network(each, panel._variables) for key, each in changed.items()}),
        )
    if shifted := _shifted_in_time(bare, bare_panel, panel, len(panel.times) - last - horizons[-1], horizons[-1]):
        entries[SHIFTED] = shifted
    else:
        notes.append("There is no placebo in time: it needs a model that takes covariates, and more time steps.")
    return running.run(entries, last, horizons, None, draws, level, seed, executor, progress, notes)


def _shifted_in_time(
    bare: Trainable, bare_panel: Panel, panel: Panel, n_learned: int, horizon: int
) -> tuple[Trainable, Panel] | None:
    """The model without its network, but with the neighbours' values from whole seasons earlier. Those show the
    neighbours' levels and seasons as well as the latest values do, and nothing that spills over."""
    placebo = bare.with_covariate(_PLACEBO)
    if placebo is None or n_learned < 3 * horizon + 3:
        return None
    is_count = bare.family_on(bare_panel).is_count
    period = getattr(bare, "season", None) or seasons.season_of(panel.head(n_learned), is_count)[0] or 1
    shortest = max(min(_SHORTEST_SHIFT, n_learned // 3), horizon)
    if not len(shifts := seasons.whole_season_shifts(period, shortest, n_learned - 2)):
        return None
    delay = 1 + shifts[0]
    values = pd.DataFrame(np.log1p(panel.values) if is_count else panel.values)
    first = values[:delay].mean()
    earlier = gaps.carried_forward(values.shift(delay).to_numpy(), first.fillna(first.mean()).fillna(0).to_numpy())
    # Each time step has the network that was known when its values were, or else the first.
    network = next(iter(panel.networks.values()))
    matrices = network.at(panel.times[np.maximum(np.arange(len(values)) - delay, 0)])
    known = [network.weights[0] if each is None else each for each in matrices]
    lagged = np.array([weights @ row for weights, row in zip(known, earlier, strict=True)])
    return placebo, bare_panel.with_covariate(_PLACEBO, lagged)


def findings(result: Backtest) -> list[str]:
    gains = result.differences(NONE)
    gains = gains[gains["horizon"] == gains["horizon"].min()].set_index("model")
    gain = gains.loc[ORIGINAL]

    def beats(placebo: str) -> bool:
        return result.differences(placebo).set_index("model").loc[[ORIGINAL]].iloc[0]["lower"] > 0

    stated = (
        f"{gain['difference']:+.4f} in log score per observation ({result.level:.0%} interval {gain['lower']:+.4f} to "
        f"{gain['upper']:+.4f})"
    )
    left = f"with its labels permuted, {gains.loc['permute labels', 'difference']:+.4f}"
    if SHIFTED in gains.index:
        left += f"; shifted in time, {gains.loc[SHIFTED, 'difference']:+.4f}"
    if np.isnan(gain["lower"]):
        gained = f"{gain['difference']:+.4f} in log score per observation"
        return [f"There are too few targets to judge. The network gains {gained}; {left}."]
    if not gain["lower"] > 0:
        return [f"The network does not clearly improve the forecasts: it gains {stated}."]
    if not beats("permute labels"):
        return [f"The network gains {stated}, but any network might: {left}."]
    if SHIFTED not in gains.index:
        return [f"The network gains {stated}; {left}. With no placebo in time, that may be the neighbours' levels."]
    if not beats(SHIFTED):
        return [f"The network gains {stated}, but the neighbours' levels and seasons might do as much: {left}."]
    return [f"It really is the network: it gains {stated}; {left}."]


def plot(result: Backtest) -> "Figure":
    gains = result.differences(NONE)
    caption = (
        f"The gain in log score over no network at horizon {gains['horizon'].min()}, with its "
        f"{result.level:.0%} interval"
    )
    return plots.intervals(gains[gains["horizon"] == gains["horizon"].min()].set_index("model"), caption)
