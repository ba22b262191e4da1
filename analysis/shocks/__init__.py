"""Impulse responses, connectedness and aggregation."""
