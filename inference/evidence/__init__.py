"""The marginal likelihood: its estimators and its complexity penalties."""
