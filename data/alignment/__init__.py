"""Aligning a panel's inputs with its series: when it is made, when rows are appended, and for several variables."""
