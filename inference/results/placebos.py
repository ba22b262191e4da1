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
_CLOSE = 4  # time steps between two offsets, within which a link survives the shift
_SLACK = 2  # on the false-discovery rate, for the placebos' own noise
_SHORT_RUN = SamplerSettings(draws=150, chains=1, tune=150, target_accept=0)  # for a model without a filter


@runtime_checkable
class LearnsNetworkAlone(Protocol):
    def network_alone(self, panel: Panel, rng: np.random.Generator) -> EdgeWeights | None:
        """Its network, if that can be had more quickly than a whole fit."""


class _Counts(NamedTuple):
    links: float  # that are selected at the last time step, or are discoveries
    discoveries: float

    @classmethod
    def of(cls, edges: EdgeWeights, among: np.ndarray | bool = True) -> "_Counts":
        """Counted `among` some of the edges, and scaled up to all."""
        is_between, found = edges.source != edges.target, edges.discoveries()
        is_counted, last = is_between & among, np.flatnonzero(edges.probability[-1] >= edges.threshold)
        scale = is_between.sum() / max(is_counted.sum(), 1)
        return cls(*(scale * edges.count_links(each[is_counted[each]]) for each in (np.union1d(found, last), found)))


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


def _placebo(model: Model, method: str, panel: Panel, rng: np.random.Generator) -> _Counts:
    """The offsets are as far apart as they can be. Series whose offsets are still close are linked at a lag, and their
    pairs are not counted."""
    n_steps, size = panel.values.shape
    offsets = rng.permutation(size) * n_steps // size
    edges = _learned(model, method, shifted_in_time(panel, offsets), rng)
    gaps = np.abs(offsets[edges.source] - offsets[edges.target])
    return _Counts.of(edges, np.minimum(gaps, n_steps - gaps) > min(_CLOSE, n_steps // (2 * _CLOSE)))


def _how_many(links: float, panel: Panel) -> int:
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
            placebos.append(_placebo(asked, method, posterior.panel, rng))
        except (InputError, np.linalg.LinAlgError) as error:
            failure = f"The links could not be checked against the series {_MARK}, so some may be false. {error}"
            return posterior.with_messages(warnings=[failure])
        if placebos[-1].links >= _MATCHED * real.links:
            warning = (
                f"The links may all be false. With each series {_MARK}, so that none is linked, the model still "
                f"selects {placebos[-1].links:,.0f}, against {real.links:,.0f} in the data. {remedy}"
            )
            return posterior.with_messages(warnings=[warning])
    links, discoveries = np.mean(placebos, axis=0)
    if discoveries > max(_SLACK * DISCOVERY_RATE * real.discoveries, 1):
        warning = (
            f"More than {DISCOVERY_RATE:.0%} of the discoveries may be false. With each series {_MARK}, so that none "
            f"is linked, the model makes {discoveries:,.0f}, against {real.discoveries:,.0f} in the data. {remedy}"
        )
        return posterior.with_messages(warnings=[warning])
    note = (
        f"With each series {_MARK}, so that none is linked, the model selects {links:,.1f} links on average over "
        f"{counted(len(placebos), 'placebo')}, against {real.links:,.0f} in the data."
    )
    return posterior.with_messages(notes=[note])


def messages_among(messages: list[str]) -> list[str]:
    """The notes or warnings that a placebo gave."""
    return [each for each in messages if _MARK in each]


def after_update(before: Posterior, after: Posterior, method: str, rng: np.random.Generator) -> Posterior:
    """The earlier placebos stand. If there were none, since there were no links, they are fitted now."""
    notes, warnings = messages_among(before.notes), messages_among(before.warnings)
    if messages_among(after.notes + after.warnings):
        return after
    if notes or warnings:
        return after.with_messages(notes=notes, warnings=warnings)
    return with_placebo(after, after.model, method, rng, lambda *_: None)
