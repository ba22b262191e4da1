"""The network time-varying VAR: its description, its arrays, its two engines and its forecasts."""
