"""The edges' side of the joint model on one panel: the network to model, as a panel of pairs."""

import numpy as np

from spillover.data.covariates import Covariate
from spillover.data.errors import InputError, listing
from spillover.data.panel import Panel
from spillover.models.edges.design import Dyads
from spillover.models.edges.joint.options import JointOptions
from spillover.models.parts.families import FAMILIES


class Pairs:
    """`is_directed` is taken from the network, unless an earlier fit fixed it."""

    def __init__(self, model: JointOptions, nodes: Panel, is_directed: bool | None = None) -> None:
        names = [name for name in nodes.networks if name not in model.edge_covariates]
        if len(names) != 1 or set(model.edge_covariates) - set(nodes.networks):
            raise InputError(
                "The panel needs one network to model, beside the edge covariates; it has "
                f"{listing(nodes.networks) or 'none'}."
            )
        self.model = model
        self.network = nodes.networks[names[0]]
        self.dyads = Dyads.of(self.network, is_directed)
        self.panel = self._panel(nodes)

    def feedback(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each pair's regressors from its nodes' last values."""
        if not self.model.feedback:
            return {}
        return self.dyads.ends(np.log1p(values) if FAMILIES[self.model.family].is_count else values)

    def _panel(self, nodes: Panel) -> Panel:
        network = self.network
        is_binary = self.model.edges.family == "bernoulli"
        weights = np.unique(np.concatenate([each.data for each in network.matrices]))
        if is_binary and (len(weights) > 1 or not (network.normalize or weights == 1)):
            raise InputError(
                "Bernoulli edges cannot forecast the network's weights. Drop them, or choose poisson or gaussian edges."
            )
        if not (np.diff(np.flatnonzero(nodes.times.isin(network.times))) == 1).any():
            raise InputError("The joint model needs the network at consecutive times of the panel. List it so.")
        shifts = {name: nodes.networks[name] for name in self.model.edge_covariates}
        pairs = self.dyads.panel(network, nodes.times, is_binary, shifts, nodes.groups)
        lagged = self.feedback(nodes.values[:-1])
        pairs.covariates |= {name: Covariate(each, nodes.times[1:]) for name, each in lagged.items()}
        return pairs
