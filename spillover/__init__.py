"""Bayesian analysis of many time series that drive each other through a network."""

from importlib import import_module
from typing import Any

import lazy_loader

# The names in `__init__.pyi` are imported on first use, so that `spillover --help` waits for nothing.
_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    return import_module("importlib.metadata").version("spillover") if name == "__version__" else _public_name(name)
