"""`LowRankVAR`: a time-varying VAR whose coefficients are a sum of a few outer products."""
