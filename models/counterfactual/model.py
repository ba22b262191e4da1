"""How a model of an intervention is fitted, whichever estimator gives its effects."""

from abc import abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from spillover.data.errors import InputError, listing, require_within
from spillover.data.panel import Panel
from spillover.data.screening.findings import OUTLIER
from spillover.data.screening.problems import Problem
from spillover.data.screening.screening import Screening
from spillover.data.time.calendar import labels_like, position_of
from spillover.models.core.penalties import PlugIns
from spillover.models.core.posterior import Saved
from spillover.models.counterfactual.options import InterventionOptions
from spillover.models.counterfactual.posterior import InterventionPosterior
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.filter import learn
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.posterior import SGDLMPosterior
from spillover.models.sgdlm.setup import FEWEST_STEPS, plug_ins

_MOST_DRAWN_VALUES = 2 * 10**8  # 1.6 GB of counterfactual draws, which a fit holds in memory


class InterventionModel(InterventionOptions):
    methods = ("filter",)
    against_variables = "one variable is no control for another"
    smooths = False
    takes_any_units = True

    @property
    @abstractmethod
    def outcome_model(self) -> SGDLM:
        """The model of all the series as they were observed, from which the fit forecasts."""

    @abstractmethod
    def estimator(self, panel: Panel) -> type[InterventionPosterior]:
        """The posterior that gives its effects on this panel."""

    def _start_labels(self, panel: Panel) -> pd.Index:
        times = dict.fromkeys(self.at.values()) if isinstance(self.at, Mapping) else [self.at]
        return labels_like(times, panel.times, "The intervention")

    def prepared(self, panel: Panel, since: int = 0) -> Panel:
        """An estimator that resists is refitted whole by an update. It looks for wild values without the affected
        series' post-period, where one may be the effect."""
        # A backtest's training data may end before the intervention.
        if not self.estimator(panel).resists or self._start_labels(panel).max() > panel.times[-1]:
            return super().prepared(panel, since)
        panel = panel._omitting(panel._screening.negatives, min(since, 1))
        if panel.outliers is not None:
            return super().prepared(panel, since)
        is_affected = np.arange(len(panel.original))[:, None] >= self.starts(panel) + panel.transform.steps_lost
        unaffected = Screening(np.where(is_affected, np.nan, panel._as_reported), panel.is_cumulative)
        return panel._omitting(unaffected.wild, min(since, 1))

    def tolerates(self, problem: Problem, panel: Panel) -> bool:
        """A jump in an affected series, at its first or last treated time step or the panel's, may be the effect."""
        if (
            self.at
            and problem.problem == OUTLIER
            and self.is_affected(panel)[node := panel.nodes.get_loc(problem.node)]
        ):
            steps = [self.starts(panel)[node], self.treatment_ends(panel)[node] - 1]
            if problem.time in panel.times[steps].astype(str):
                return True
        return super().tolerates(problem, panel)

    def without_false_donors(self, panel: Panel) -> Panel:
        """A control that is a total or a copy of an affected series carries its effect, and would erase it."""
        if not self.estimator(panel).resists:
            return panel
        found, is_affected = panel._own_screening, self.is_affected(panel)
        related = [(total.node, total.members) for total in found.totals]
        related += [(one, np.array([other])) for pair in found.copies.items() for one, other in (pair, pair[::-1])]
        false = sorted({node for node, members in related if not is_affected[node] and is_affected[members].any()})
        if not false or len(false) == (~is_affected).sum():
            return panel
        names = listing(panel.nodes[false])
        return panel._excluding(false, f"{names} was left out: a total or a copy of a treated series is no control.")

    def _require_feasible(self, panel: Panel, first: int) -> None:
        is_sparse = (~np.isnan(panel.values[:first])).sum(axis=0) < FEWEST_STEPS
        if first >= FEWEST_STEPS and is_sparse.any():
            raise InputError(
                f"{listing(panel.nodes[is_sparse])} has fewer than {FEWEST_STEPS} values before the first "
                "intervention, which is too few to learn from. Exclude it."
            )
        for time in self.ignore:
            position_of(time, panel.times[first:], "The time to ignore")
        size = (len(panel.times) - first) * self.is_affected(panel).sum() * self.outcome_model.samples
        limits = {"time steps x treated or exposed series x samples": (size, _MOST_DRAWN_VALUES)}
        require_within("A counterfactual", limits, "Lower `samples`.")

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> InterventionPosterior:
        first = int(self.starts(panel).min())
        self._require_feasible(panel, first)
        estimator, equations = self.estimator(panel), Equations(self.outcome_model, panel)
        earlier = learn(equations, first, int(rng.integers(2**62)), executor, estimator.ranks(self.is_affected(panel)))
        return estimator.fit(self, equations, earlier)

    def train(self, panel: Panel, rng: np.random.Generator) -> SGDLMPosterior:
        """From the time steps before the first intervention, which may come after this panel's end."""
        length = int((panel.times < self._start_labels(panel).min()).sum())
        earlier = Equations(self.outcome_model, panel.head(length))
        ranks = self.estimator(panel).ranks(self.is_treated(panel))
        return SGDLMPosterior.of(earlier, learn(earlier, length, int(rng.integers(2**62)), None, ranks))

    def restore(self, panel: Panel, saved: Saved) -> InterventionPosterior:
        return self.estimator(panel).restored(self, Equations(self.outcome_model, panel), saved)

    def plug_ins(self, panel: Panel) -> PlugIns:
        return plug_ins(self.outcome_model, panel)
