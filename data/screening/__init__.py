"""Screening a panel for blemishes that would change an answer. Each module finds one family of them, in arrays."""
