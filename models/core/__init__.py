"""What all models share: the `Model` and `Posterior` interfaces, forecast origins and empirical Bayes."""
