# The public names. `__init__.py` imports each on first use.

from .analysis.causal.counterfactual import Counterfactual as Counterfactual
from .analysis.causal.counterfactual import counterfactual as counterfactual
from .analysis.causal.power import detectable_effect as detectable_effect
from .analysis.networks.learned import LearnedNetwork as LearnedNetwork
from .analysis.networks.structure import Structure as Structure
from .analysis.shocks.spillovers import Spillovers as Spillovers
from .analysis.study import simulation_study as simulation_study
from .data.errors import InputError as InputError
from .data.errors import StatisticalWarning as StatisticalWarning
from .data.examples.datasets import example as example
from .data.examples.simulators import simulate_network as simulate_network
from .data.examples.simulators import simulate_panel as simulate_panel
from .data.examples.simulators import simulate_spatial as simulate_spatial
from .data.network import Network as Network
from .data.panel import Panel as Panel
from .data.readers import read_network as read_network
from .data.readers import read_panel as read_panel
from .inference.backtesting.result import Backtest as Backtest
from .inference.backtesting.running import backtest as backtest
from .inference.backtesting.stress import stress_test as stress_test
from .inference.checking.checks import Checks as Checks
from .inference.checking.checks import check as check
from .inference.comparison import Comparison as Comparison
from .inference.comparison import compare as compare
from .inference.executors import run_study as run_study
from .inference.fitting import fit as fit
from .inference.forecasting import Forecast as Forecast
from .inference.results.fit import Fit as Fit
from .inference.results.fit import load as load
from .models.auto.model import Auto as Auto
from .models.counterfactual.synthetic_control import SyntheticControl as SyntheticControl
from .models.edges.joint.model import NodesAndEdges as NodesAndEdges
from .models.edges.model import DynamicEdges as DynamicEdges
from .models.latent.model import LatentNetwork as LatentNetwork
from .models.network_var.adjusted.model import adjusted as adjusted
from .models.network_var.model import NetworkVAR as NetworkVAR
from .models.network_var.presets import gnar as gnar
from .models.network_var.presets import pnar as pnar
from .models.nonlinear.arima.model import NetworkARIMA as NetworkARIMA
from .models.nonlinear.low_rank.model import LowRankVAR as LowRankVAR
from .models.parts.priors import Prior as Prior
from .models.sgdlm.model import SGDLM as SGDLM
from .models.spatial.model import SpatialWeights as SpatialWeights
from .reporting.page import report as report

__version__: str
