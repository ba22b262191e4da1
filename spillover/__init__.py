"""Bayesian analysis of many time series that drive each other through a network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spillover.analysis.causal.counterfactual import Counterfactual, counterfactual
    from spillover.analysis.causal.power import detectable_effect
    from spillover.analysis.networks.learned import LearnedNetwork
    from spillover.analysis.networks.structure import Structure
    from spillover.analysis.shocks.spillovers import Spillovers
    from spillover.analysis.study import simulation_study
    from spillover.data.errors import InputError, StatisticalWarning
    from spillover.data.examples.datasets import example
    from spillover.data.examples.simulators import simulate_network, simulate_panel, simulate_spatial
    from spillover.data.network import Network
    from spillover.data.panel import Panel
    from spillover.data.readers import read_network, read_panel
    from spillover.inference.backtesting.result import Backtest
    from spillover.inference.backtesting.running import backtest
    from spillover.inference.backtesting.stress import stress_test
    from spillover.inference.checking.checks import Checks, check
    from spillover.inference.comparison import Comparison, compare
    from spillover.inference.executors import run_study
    from spillover.inference.fitting import fit
    from spillover.inference.forecasting import Forecast
    from spillover.inference.results.fit import Fit, load
    from spillover.models.auto.model import Auto
    from spillover.models.counterfactual.synthetic_control import SyntheticControl
    from spillover.models.edges.joint.model import NodesAndEdges
    from spillover.models.edges.model import DynamicEdges
    from spillover.models.latent.model import LatentNetwork
    from spillover.models.network_var.adjusted.model import adjusted
    from spillover.models.network_var.model import NetworkVAR
    from spillover.models.network_var.presets import gnar, pnar
    from spillover.models.nonlinear.arima.model import NetworkARIMA
    from spillover.models.nonlinear.low_rank.model import LowRankVAR
    from spillover.models.parts.priors import Prior
    from spillover.models.sgdlm.model import SGDLM
    from spillover.models.spatial.model import SpatialWeights
    from spillover.reporting.page import report

__all__ = [
    "SGDLM",
    "Auto",
    "Backtest",
    "Checks",
    "Comparison",
    "Counterfactual",
    "DynamicEdges",
    "Fit",
    "Forecast",
    "InputError",
    "LatentNetwork",
    "LearnedNetwork",
    "LowRankVAR",
    "Network",
    "NetworkARIMA",
    "NetworkVAR",
    "NodesAndEdges",
    "Panel",
    "Prior",
    "SpatialWeights",
    "Spillovers",
    "StatisticalWarning",
    "Structure",
    "SyntheticControl",
    "adjusted",
    "backtest",
    "check",
    "compare",
    "counterfactual",
    "detectable_effect",
    "example",
    "fit",
    "gnar",
    "load",
    "pnar",
    "read_network",
    "read_panel",
    "report",
    "run_study",
    "simulate_network",
    "simulate_panel",
    "simulate_spatial",
    "simulation_study",
    "stress_test",
]

# Each name is imported on first use, so that `spillover --help` waits for nothing.
_HOMES = {
    "analysis.causal.counterfactual": ("Counterfactual", "counterfactual"),
    "analysis.networks.learned": ("LearnedNetwork",),
    "analysis.causal.power": ("detectable_effect",),
    "analysis.shocks.spillovers": ("Spillovers",),
    "analysis.networks.structure": ("Structure",),
    "analysis.study": ("simulation_study",),
    "data.examples.datasets": ("example",),
    "data.errors": ("InputError", "StatisticalWarning"),
    "data.network": ("Network",),
    "data.panel": ("Panel",),
    "data.readers": ("read_network", "read_panel"),
    "data.examples.simulators": ("simulate_network", "simulate_panel", "simulate_spatial"),
    "inference.backtesting.result": ("Backtest",),
    "inference.backtesting.running": ("backtest",),
    "inference.backtesting.stress": ("stress_test",),
    "inference.checking.checks": ("Checks", "check"),
    "inference.comparison": ("Comparison", "compare"),
    "inference.executors": ("run_study",),
    "inference.fitting": ("fit",),
    "inference.forecasting": ("Forecast",),
    "inference.results.fit": ("Fit", "load"),
    "models.network_var.adjusted.model": ("adjusted",),
    "models.counterfactual.synthetic_control": ("SyntheticControl",),
    "models.auto.model": ("Auto",),
    "models.edges.joint.model": ("NodesAndEdges",),
    "models.edges.model": ("DynamicEdges",),
    "models.latent.model": ("LatentNetwork",),
    "models.network_var.model": ("NetworkVAR",),
    "models.nonlinear.arima.model": ("NetworkARIMA",),
    "models.nonlinear.low_rank.model": ("LowRankVAR",),
    "models.network_var.presets": ("gnar", "pnar"),
    "models.parts.priors": ("Prior",),
    "models.sgdlm.model": ("SGDLM",),
    "models.spatial.model": ("SpatialWeights",),
    "reporting.page": ("report",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("spillover")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"spillover.{home}"), name)
    raise AttributeError(f"module 'spillover' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
