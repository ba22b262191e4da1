"""Networks that are observed and change: a model of the edges, alone or joined to one of the nodes."""
