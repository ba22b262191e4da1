"""A latent network of undirected links, learned from standard scores, and the network VAR given those links."""
