"""`Intervention`: what `counterfactual` fits when it is given an `SGDLM`. It chooses the estimator, once.

parents, a network, or any option that shapes the equations    the SGDLM's own three filters
the same with `wandering_level`                                synthetic controls, with the parents as donors
none of those                                                  `SyntheticControl`
"""

from concurrent.futures import Executor
from dataclasses import dataclass, fields, replace

import numpy as np

from spillover.data.errors import listing
from spillover.data.panel import Panel
from spillover.models.core.posterior import Saved
from spillover.models.counterfactual.model import InterventionModel
from spillover.models.counterfactual.posterior import InterventionPosterior
from spillover.models.counterfactual.synthetic_control import ParentDonorsPosterior, SyntheticControlPosterior
from spillover.models.counterfactual.three_filters import ThreeFilterPosterior
from spillover.models.sgdlm.design import Equations
from spillover.models.sgdlm.model import SGDLM
from spillover.models.sgdlm.setup import DEFAULT_PARENTS

_SHARED_OPTIONS = "covariates", "recouple", "samples"  # which both estimators can honour


@dataclass(frozen=True, kw_only=True, repr=False)
class Intervention(InterventionModel, SGDLM):
    wandering_level: bool = False

    def __post_init__(self) -> None:
        SGDLM.__post_init__(self)
        super().__post_init__()

    @property
    def outcome_model(self) -> SGDLM:
        return self

    def _sgdlm_options(self) -> list[str]:
        """Those that were set, and that only the SGDLM's own equations can honour."""
        plain = SGDLM()
        names = [each.name for each in fields(plain) if each.name not in _SHARED_OPTIONS]
        return [name for name in names if getattr(self, name) != getattr(plain, name)]

    def estimator(self, panel: Panel) -> type[InterventionPosterior]:
        if self.parents is not None or panel.networks:
            return ParentDonorsPosterior if self.wandering_level else ThreeFilterPosterior
        return SyntheticControlPosterior if self.wandering_level or not self._sgdlm_options() else ThreeFilterPosterior

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> InterventionPosterior:
        notes, chosen = [], self._sgdlm_options()
        if self.wandering_level:
            notes.append(
                "With a local level the treated series' equations take their parents from the model, and choose their "
                "own lags, discounts and priors."
            )
        elif chosen and self.parents is None and not panel.networks:
            notes.append(
                f"The model sets {listing(chosen)}, so the effects are the SGDLM's own, with selected parents. Without "
                "that they are a synthetic control's, whose intervals hold better on real data."
            )
        return super().filter(panel, method, rng, executor).with_messages(notes=notes)

    def restore(self, panel: Panel, saved: Saved) -> InterventionPosterior:
        if "averaged_fitted" in saved.arrays:
            return super().restore(panel, saved)
        # In format 1 a model without parents selected them, so its options cannot tell the estimator.
        return ThreeFilterPosterior.restored(self, Equations(self, panel), saved)

    def for_placebo(self, estimator: type[InterventionPosterior], panel: Panel) -> "Intervention":
        return self if self.estimator(panel) is estimator else replace(self, parents=DEFAULT_PARENTS)
