"""`NodesAndEdges`: a network VAR joined to a model of its changing network."""
