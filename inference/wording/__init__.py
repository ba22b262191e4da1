"""The sentences for a posterior's typed findings. Each module registers those of some models with `sentences`."""

from spillover.inference.wording import breaks, coefficients, edges, field, networks, parents, pool
from spillover.inference.wording.base import sentences

__all__ = ["breaks", "coefficients", "edges", "field", "networks", "parents", "pool", "sentences"]
