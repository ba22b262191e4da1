"""`Auto`: a pool of network VARs that needs no modelling choices."""
