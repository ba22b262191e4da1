"""Direct forecasts: a regression for each horizon on the nodes' own baselines. `Auto` pools them with network VARs."""
