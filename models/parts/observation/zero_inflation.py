"""Zero inflation (Lambert 1992): each count is replaced by zero with the probability `zero_share`."""

from typing import Any

import numpy as np

from spillover.models.parts.hyperparameters import Hyperparameters
from spillover.models.parts.observation.base import ObservationModel, own_parameter
from spillover.models.parts.observation.predictive import IndependentPredictive
from spillover.models.parts.past import StepInputs
from spillover.models.parts.priors import Prior

# A prior mean of a tenth, so that the count distribution explains the zeros wherever it can.
ZERO_SHARE = own_parameter("zero_share", Prior("beta", a=1.0, b=9.0))


class ZeroInflation(ObservationModel):
    shapes = (ZERO_SHARE,)
    note = "A zero that may be an unreported count still enters the next time step's lags as zero."

    def zero_share(self, values: Hyperparameters) -> Any:
        return ZERO_SHARE.read(values)

    def sample(
        self, margins: IndependentPredictive, values: Hyperparameters, inputs: StepInputs, rng: np.random.Generator
    ) -> np.ndarray:
        counts = super().sample(margins, values, inputs, rng)
        return counts * (rng.random(counts.shape) >= margins.zero_share)

    def coupled(self, means: np.ndarray, values: Hyperparameters, rng: np.random.Generator) -> np.ndarray:
        counts = super().coupled(means, values, rng)
        return counts * (rng.random(counts.shape[1:]) >= self.zero_share(values))

    def in_pymc(self, predictor: Any, sd: Any, values: Hyperparameters) -> tuple[str, dict[str, Any]]:
        import pymc as pm
        import pytensor.tensor as pt

        name, arguments = super().in_pymc(predictor, sd, values)
        share = self.zero_share(values)
        components = [pm.DiracDelta.dist(0), getattr(pm, name).dist(**arguments)]
        return "Mixture", {"w": pt.stack([share, 1 - share]), "comp_dists": components}
