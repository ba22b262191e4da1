"""The network time-varying VAR: its options, its design, its two engines (the filter and NUTS) and its forecasts."""
