"""`LatentNetwork`: a network VAR whose network is unknown, and drifts or switches."""
