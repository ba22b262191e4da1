"""`SpatialWeights`: a time-varying weight matrix, estimated from the series' contemporaneous dependence."""
