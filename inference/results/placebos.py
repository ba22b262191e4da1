"""A learned network's placebo: the same model, fitted to the series after each is shifted in time.

Shifting keeps each series' own behaviour and removes every link, so whatever the model then selects is false.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from spillover.data.errors import InputError, counted
from spillover.data.panel import Panel
from spillover.data.perturbations import shifted_in_time
from spillover.filters.runtime.compiled import Stopwatch
from spillover.inference.display.progress import Reporter
from spillover.inference.sampling import nuts
from spillover.inference.sampling.settings import SamplerSettings
from spillover.models.core.learned import DISCOVERY_RATE, EdgeWeights, LearnsNetwork
from spillover.models.core.model import Filterable, Model, Samplable
from spillover.models.core.posterior import Posterior

_MARK = "shifted in time"  # the words by which a placebo's warning is recognised in a saved fit
_MATCHED = 0.5  # the share of the fit's links from which a placebo counts as giving about as many
_FEW_LINKS = 4  # so few that one placebo in ten might match them
_FOR_FEW_LINKS = 9  # placebos
_USUALLY = 3  # placebos, since spurious links can come all together or not at all
_LARGE = 10_000  # observations, from which one placebo is steady enough for many links, and more would take long
_SLACK = 2  # on the false-discovery rate, for the placebos' own noise
_SHORT_RUN = SamplerSettings(draws=150, chains=1, tune=150, target_accept=0)  # for a model without a filter


@runtime_checkable
class LearnsNetworkAlone(Protocol):
    def network_alone(self, panel: Panel, rng: np.random.Generator) -> EdgeWeights | None:
        """Its network, if that can be had more quickly than a whole fit."""


class _Counts(NamedTuple):
    links: int  # that are selected at the last time step, or are discoveries
    discoveries: int

    @classmethod
    def of(cls, edges: EdgeWeights) -> "_Counts":
        found = edges.discoveries()
        last = np.flatnonzero((edges.probability[-1] >= edges.threshold) & (edges.source != edges.target))
        return cls(edges.count_links(np.union1d(found, last)), edges.count_links(found))


def _learned(model: Model, method: str, panel: Panel, rng: np.random.Generator) -> EdgeWeights:
    model = model.selected_on(panel)
    if isinstance(model, LearnsNetworkAlone) and (found := model.network_alone(panel, rng)):
        return found
    posterior: Posterior
    try:
        model, method = model.resolve_method("filter" if method == "nuts" else method)
    except InputError:
        assert isinstance(model, Samplable)
        posterior, _ = nuts.sample(model, panel, None, rng, Stopwatch(), lambda *_: None, _SHORT_RUN)
    else:
        assert isinstance(model, Filterable)
        posterior = model.filter(panel, method, rng, None)
    assert isinstance(posterior, LearnsNetwork)
    return posterior.learned_network()


def _how_many(links: int, panel: Panel) -> int:
    if links <= _FEW_LINKS:
        return _USUALLY if panel.values.size > _LARGE else _FOR_FEW_LINKS
    return 1 if panel.values.size > _LARGE else _USUALLY


def with_placebo(
    posterior: Posterior, asked: Model, method: str, rng: np.random.Generator, report: Reporter
) -> Posterior:
    """With a note or a warning, if it has learned links. The model that was `asked` for selects its options anew."""
    if not isinstance(posterior, LearnsNetwork) or not (real := _Counts.of(posterior.learned_network())).links:
        return posterior
    report("Fitting the placebos")
    placebos, remedy = [], posterior.model.against_false_links(posterior.panel)
    for _ in range(_how_many(real.links, posterior.panel)):
        try:
            placebos.append(_Counts.of(_learned(asked, method, shifted_in_time(posterior.panel, rng), rng)))
        except (InputError, np.linalg.LinAlgError) as error:
            failure = f"The links could not be checked against the series {_MARK}, so some may be false. {error}"
            return posterior.with_messages(warnings=[failure])
        if placebos[-1].links >= _MATCHED * real.links:
            warning = (
                f"The links may all be false. With each series {_MARK}, so that none is linked, the model still "
                f"selects {counted(placebos[-1].links, 'link')}, against {real.links:,} in the data. {remedy}"
            )
            return posterior.with_messages(warnings=[warning])
    links, discoveries = np.mean(placebos, axis=0)
    if discoveries > max(_SLACK * DISCOVERY_RATE * real.discoveries, 1):
        warning = (
            f"More than {DISCOVERY_RATE:.0%} of the discoveries may be false. With each series {_MARK}, so that none "
            f"is linked, the model still makes {discoveries:.3g}, against {real.discoveries:,} in the data. {remedy}"
        )
        return posterior.with_messages(warnings=[warning])
    note = (
        f"With each series {_MARK}, so that none is linked, the model selects {links:.3g} links on average over "
        f"{counted(len(placebos), 'placebo')}, against {real.links:,} in the data."
    )
    return posterior.with_messages(notes=[note])


def warnings_among(warnings: list[str]) -> list[str]:
    """Those that a placebo gave."""
    return [each for each in warnings if _MARK in each]
