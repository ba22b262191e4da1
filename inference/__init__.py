"""Fitting any model, and the one result that every fit shares."""
