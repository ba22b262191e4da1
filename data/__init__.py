"""Panels and networks: reading, validating, aligning, transforming and simulating them."""
