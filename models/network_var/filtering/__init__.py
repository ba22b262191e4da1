"""Fitting a network VAR by filter, with hyperparameters by empirical Bayes."""
