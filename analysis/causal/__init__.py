"""The effects of an intervention, their placebos, and power analysis."""
