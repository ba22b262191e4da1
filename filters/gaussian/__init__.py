"""The Kalman filter, and the approximations that extend it to other likelihoods and to node effects."""
