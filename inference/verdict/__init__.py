"""Is there spillover, and does anything travel? `judging` runs the models, `decisions` has the rules, and `sentences`
puts them into words."""
