"""The network VAR that adjusts for confounders of spillover, and the placebo tests of its network coefficients."""
