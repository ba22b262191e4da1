"""The likelihood of a spatial weight matrix (Liu, Caporin and Paterlini 2022), for the filters in `walks`.

A state is a (D, D) array: the weights W off its diagonal, and the coefficients a of the own lags on it.
"""
