"""A fitted low-rank VAR, by the filter."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from spillover.data.errors import counted
from spillover.models.core.evidence import Correction
from spillover.models.core.findings import Finding
from spillover.models.core.innovations import Innovations
from spillover.models.core.learned import EdgeWeights, SelectedEdges
from spillover.models.nonlinear.low_rank import annealing
from spillover.models.nonlinear.low_rank.state_space import LowRankStateSpace
from spillover.models.nonlinear.posterior import NonlinearPosterior

_THRESHOLD = 0.975  # the probability of an edge's sign from which it is selected: its 95% interval excludes zero
_IDLE = 0.1  # the share of its prior sd below which a factor counts as unused


class LowRankPosterior(NonlinearPosterior):
    space: LowRankStateSpace

    def _own_warnings(self) -> list[str]:
        rank = self.space.rank
        targets, sources, *_ = self.space.factors(self.mode.reference)
        both = np.hstack([targets, sources]).reshape(-1, rank)
        sizes = np.linalg.svd(both, compute_uv=False) / np.sqrt(len(both))
        if not (idle := int((sizes < _IDLE * self.space.prior_sd[0]).sum())):
            return []
        return [
            f"The data support {rank - idle} of {counted(rank, 'factor')}. The filter leaves the others at "
            "their prior, which makes its intervals too wide. Lower the rank, or fit by NUTS."
        ]

    def evidence_correction(self) -> Correction:
        return annealing.correction(self.space, self.mode)

    def innovations(self) -> Innovations:
        """Under the previous time step's weights. Past one lag only their sum is kept, so the values are used."""
        observed = self.space.observed
        lags = observed[self.first_step - 1 : -1]
        size = lags.shape[1]
        errors = observed[self.first_step :].copy()
        if self.first_step == 1:
            weights = self.filtered.mean[:-1, -(size**2) :].reshape(-1, size, size)
            errors[1:] -= np.matvec(weights, np.nan_to_num(lags[1:]))
        return Innovations(errors, lags)

    def _named(self, states: np.ndarray) -> xr.Dataset:
        return super()._named(states).assign(weights=self.space.labelled_weights(states, ("draw",)))

    def learned_network(self, filtered: bool = False) -> EdgeWeights:
        """The coefficients summed over the lags, each series' own among them."""
        size = len(self.panel.nodes)
        mean, sd = (each[:, -(size**2) :] for each in (self.filtered if filtered else self.smoothed))
        target, source = np.divmod(np.arange(size**2), size)
        return EdgeWeights(source, target, mean, sd, ndtr(np.abs(mean) / sd), _THRESHOLD, is_of_sign=True)

    def findings(self, level: float) -> list[Finding]:
        return [SelectedEdges.of(self.learned_network(), self.panel._titled, "sign", self.times.astype(str)[-1])]
