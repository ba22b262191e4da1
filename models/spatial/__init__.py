"""`SpatialWeights`: a moving weight matrix, learned from how the series move together within a row."""
