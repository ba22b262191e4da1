"""Automatic selection of the family, the seasons, the lags and the scales."""
