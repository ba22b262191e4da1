"""`DynamicEdges`: a model of a network that is observed and changes."""
