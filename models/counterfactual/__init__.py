"""Models of an intervention. `SyntheticControl` and the SGDLM's counterfactual share one protocol, in `posterior`."""
