"""Is it really the network? The stress tests of Papamichalis, Ruane and Papamichalis (2025), Table 14."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from spillover.data import perturbations
from spillover.data.errors import InputError, require_whole
from spillover.data.panel import Panel
from spillover.inference import plots
from spillover.inference.backtesting import running
from spillover.inference.backtesting.result import Backtest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ORIGINAL, NONE = "original", "no network"
_MOST_DENSE = 2000  # nodes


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
    """Backtest one model without its network, with it, and with it damaged in several ways.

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
    if len(panel.nodes) <= _MOST_DENSE:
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
    entries = {NONE: model.ablations(panel)[NONE], ORIGINAL: (model, panel)}
    for name, change in damage.items():
        entries[name] = model, panel.with_networks({key: change(each) for key, each in panel.networks.items()})
    return running.run(entries, last, horizons, None, draws, level, seed, executor, progress, notes)


def findings(result: Backtest) -> list[str]:
    gains = result.differences(NONE)
    gains = gains[gains["horizon"] == gains["horizon"].min()].set_index("model")
    gain, placebo = gains.loc[ORIGINAL], result.differences("permute labels").set_index("model").loc[[ORIGINAL]].iloc[0]
    stated = (
        f"{gain['difference']:+.4f} in log score a cell ({result.level:.0%} interval {gain['lower']:+.4f} to "
        f"{gain['upper']:+.4f})"
    )
    left = f"with its labels permuted, {gains.loc['permute labels', 'difference']:+.4f}"
    if np.isnan(gain["lower"]):
        return [
            f"There are too few targets to judge. The network gains {gain['difference']:+.4f} in log score "
            f"a cell; {left}."
        ]
    if not gain["lower"] > 0:
        return [f"The network does not clearly improve the forecasts: it gains {stated}."]
    if placebo["lower"] > 0:
        return [f"It really is the network: it gains {stated}; {left}."]
    return [f"The network gains {stated}, but any network might: {left}."]


def plot(result: Backtest) -> "Figure":
    gains = result.differences(NONE)
    caption = (
        f"The gain in log score over no network at horizon {gains['horizon'].min()}, with its "
        f"{result.level:.0%} interval"
    )
    return plots.intervals(gains[gains["horizon"] == gains["horizon"].min()].set_index("model"), caption)
