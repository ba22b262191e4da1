"""Observation models: the joint distribution of one time step's observations, given their linear predictors.

`base.ObservationModel` takes them as independent draws from a family. Each other module departs from that in one way.
"""
