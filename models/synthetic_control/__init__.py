"""The synthetic-control estimator: an average of dynamic regressions of each treated series on its donors."""
