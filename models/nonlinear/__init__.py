"""Gaussian autoregressions whose mean is not linear in their state: low-rank VARs and network ARIMA."""
