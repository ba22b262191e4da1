"""The default counterfactual: an average over equations that predict a series from all the controls."""
