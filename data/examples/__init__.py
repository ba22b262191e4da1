"""Data to try the models on: bundled, downloaded or simulated."""
