"""A network VAR laid out on a panel: its regressors, their scaling, and its state-space form."""
