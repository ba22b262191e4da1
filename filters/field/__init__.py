"""The filter and smoother of a latent field: a Kalman filter on Gaussian sites, which moment matching supplies."""
