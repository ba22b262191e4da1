"""The model zoo and the parts that models are made of. PyMC is imported only when a model is built."""

from spillover.models.base import Model
from spillover.models.network_var.model import NetworkVAR

MODELS: dict[str, type[Model]] = {model.__name__: model for model in (NetworkVAR,)}
