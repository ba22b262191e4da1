"""What the low-rank VAR and network ARIMA share as models."""

from abc import abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spillover.data.errors import InputError, require_within
from spillover.data.panel import Panel
from spillover.models.core.model import Model
from spillover.models.core.penalties import PlugIns
from spillover.models.core.posterior import Saved
from spillover.models.nonlinear.filter import learn
from spillover.models.nonlinear.posterior import NonlinearPosterior
from spillover.models.nonlinear.state_space import NonlinearStateSpace, WalkAndNoiseSds
from spillover.models.parts.priors import Parameter, initial_values, is_positive, override

_FEWEST_STEPS = 8  # beyond the lags; fewer can hardly tell the noise from the coefficients
_MOST_NUMBERS = 5 * 10**7  # in the Jacobians of all time steps: 0.4 GB


@dataclass(frozen=True, kw_only=True, repr=False)
class NonlinearModel(Model):
    posterior: ClassVar[type[NonlinearPosterior]]  # of its filter

    noise_sd: float | None = None

    def __post_init__(self) -> None:
        if self.noise_sd is not None and not is_positive(self.noise_sd):
            raise InputError(f"noise_sd must be a positive number, not {self.noise_sd!r}.")

    @abstractmethod
    def state_space(self, panel: Panel, level: np.ndarray, unit: float) -> NonlinearStateSpace: ...

    def _unit(self, panel: Panel) -> float:
        """A rough size of the noise."""
        return float(np.sqrt(np.nanmean(np.nanvar(panel.values, axis=0))))

    def _parameters(self, space: NonlinearStateSpace) -> list[Parameter]:
        """With the values that the options fix."""
        found = space.parameters()
        fixed = {each.name: value for each in found if (value := getattr(self, each.name)) is not None}
        return list(override(found, fixed).values())

    def _first_state_space(self, panel: Panel) -> NonlinearStateSpace:
        panel.require_variation()
        space = self.state_space(panel, np.nanmean(panel.values, axis=0), self._unit(panel))
        if len(panel.times) < (needed := space.first_step + _FEWEST_STEPS) or not space.unit > 0:
            raise InputError(f"This model needs {needed} time steps that vary. Give more, or fewer lags.")
        unknowns = space.walk(initial_values(space.parameters(), WalkAndNoiseSds())).mean.size
        limits = {"observations x unknowns": (panel.values.size * unknowns, _MOST_NUMBERS)}
        require_within("This model", limits, "Lower its rank or its order, or give fewer series.")
        return space

    def _saved_state_space(self, panel: Panel, saved: Saved) -> NonlinearStateSpace:
        return self.state_space(panel, saved.arrays["level"].to_numpy(), saved.arrays["unit"].item())

    def filter(
        self, panel: Panel, method: str, rng: np.random.Generator, executor: Executor | None
    ) -> NonlinearPosterior:
        space = self._first_state_space(panel)
        return self.posterior.of(self, space, learn(space, self._parameters(space)))

    def plug_ins(self, panel: Panel) -> PlugIns:
        space = self.state_space(panel, np.zeros(len(panel.nodes)), 1.0)
        return space.plug_ins()._replace(learns_noise=self.noise_sd is None)

    def restore(self, panel: Panel, saved: Saved) -> NonlinearPosterior:
        return self.posterior.restore(self, self._saved_state_space(panel, saved), saved)
