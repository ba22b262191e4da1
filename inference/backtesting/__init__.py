"""Rolling-origin forecasts: making them, scoring them, and telling models apart."""
