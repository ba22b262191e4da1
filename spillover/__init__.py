"""Bayesian analysis of many time series that drive each other through a network."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spillover.analysis.causal import Counterfactual, counterfactual
    from spillover.analysis.learned import LearnedNetwork
    from spillover.analysis.power import detectable_effect
    from spillover.analysis.spillovers import Spillovers
    from spillover.analysis.structure import Structure
    from spillover.analysis.study import simulation_study
    from spillover.data.datasets import example
    from spillover.data.errors import InputError, StatisticalWarning
    from spillover.data.network import Network
    from spillover.data.panel import Panel
    from spillover.data.readers import read_network, read_panel
    from spillover.data.simulators import simulate_network, simulate_panel, simulate_spatial
    from spillover.inference.backtesting.result import Backtest
    from spillover.inference.backtesting.running import backtest
    from spillover.inference.backtesting.stress import stress_test
    from spillover.inference.checks import Checks, check
    from spillover.inference.comparison import Comparison, compare
    from spillover.inference.executors import run_study
    from spillover.inference.fitting import fit
    from spillover.inference.forecasting import Forecast
    from spillover.inference.result import Fit
    from spillover.inference.storage import load
    from spillover.models.adjusted.model import adjusted
    from spillover.models.arima.model import NetworkARIMA
    from spillover.models.auto.model import Auto
    from spillover.models.edges.model import DynamicEdges
    from spillover.models.latent.model import LatentNetwork
    from spillover.models.low_rank.model import LowRankVAR
    from spillover.models.network_var.model import NetworkVAR
    from spillover.models.nodes_and_edges.model import NodesAndEdges
    from spillover.models.parts.priors import Prior
    from spillover.models.presets import gnar, pnar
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
    "analysis.causal": ("Counterfactual", "counterfactual"),
    "analysis.learned": ("LearnedNetwork",),
    "analysis.power": ("detectable_effect",),
    "analysis.spillovers": ("Spillovers",),
    "analysis.structure": ("Structure",),
    "analysis.study": ("simulation_study",),
    "data.datasets": ("example",),
    "data.errors": ("InputError", "StatisticalWarning"),
    "data.network": ("Network",),
    "data.panel": ("Panel",),
    "data.readers": ("read_network", "read_panel"),
    "data.simulators": ("simulate_network", "simulate_panel", "simulate_spatial"),
    "inference.backtesting.result": ("Backtest",),
    "inference.backtesting.running": ("backtest",),
    "inference.backtesting.stress": ("stress_test",),
    "inference.checks": ("Checks", "check"),
    "inference.comparison": ("Comparison", "compare"),
    "inference.executors": ("run_study",),
    "inference.fitting": ("fit",),
    "inference.forecasting": ("Forecast",),
    "inference.result": ("Fit",),
    "inference.storage": ("load",),
    "models.adjusted.model": ("adjusted",),
    "models.auto.model": ("Auto",),
    "models.nodes_and_edges.model": ("NodesAndEdges",),
    "models.edges.model": ("DynamicEdges",),
    "models.latent.model": ("LatentNetwork",),
    "models.network_var.model": ("NetworkVAR",),
    "models.arima.model": ("NetworkARIMA",),
    "models.low_rank.model": ("LowRankVAR",),
    "models.presets": ("gnar", "pnar"),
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
