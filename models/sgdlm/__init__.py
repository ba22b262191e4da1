"""The SGDLM and its counterfactual: options, set-up, the run over rows, and results."""
