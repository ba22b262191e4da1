"""The part of a page on single nodes: maps of the network, and the chart of one node."""
