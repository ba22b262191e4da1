"""Where the nodes are: a map's shapes, their join to the panel, and the neighbours that they imply."""

from spillover.data.places.shapes import Places

__all__ = ["Places"]
