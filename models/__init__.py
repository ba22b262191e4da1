"""The model zoo and the parts that models are made of. PyMC is imported only when a model is built.

A model's folder uses these names, as far as it needs them:

    model, options, validation       the `Model`, its options, and what it refuses
    design                           the model laid out on a panel
    filter, empirical_bayes          one pass over the time steps, and the search for its hyperparameters
    pymc_model, nuts                 the `pm.Model`, and how it is sampled
    posterior, storage               the `Posterior`, and its arrays in `fit.nc`
    forecast, summary, diagnostics   simulated futures; tables and typed findings; notes and warnings
"""

from spillover.models.auto.model import Auto
from spillover.models.core.model import Model
from spillover.models.counterfactual.sgdlm import Intervention
from spillover.models.counterfactual.synthetic_control import SyntheticControl
from spillover.models.edges.joint.model import NodesAndEdges
from spillover.models.edges.model import DynamicEdges
from spillover.models.field.model import DynamicField
from spillover.models.latent.model import LatentNetwork
from spillover.models.network_var.model import NetworkVAR
from spillover.models.nonlinear.arima.model import NetworkARIMA
from spillover.models.nonlinear.low_rank.model import LowRankVAR
from spillover.models.pymc import folder
from spillover.models.sgdlm.model import SGDLM
from spillover.models.spatial.model import SpatialWeights

folder.provide()

MODELS: dict[str, type[Model]] = {
    model.__name__: model
    for model in (
        NetworkVAR,
        Auto,
        DynamicField,
        LatentNetwork,
        SpatialWeights,
        LowRankVAR,
        NetworkARIMA,
        DynamicEdges,
        NodesAndEdges,
        SGDLM,
        Intervention,
        SyntheticControl,
    )
}
