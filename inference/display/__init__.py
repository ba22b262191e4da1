"""Figures, progress bars and the display of results in notebooks."""
