"""Summaries of a learned network, and of an SGDLM's graph."""
