"""The simultaneous graphical dynamic linear model of Gruber and West (2016) and Vrotsos and West (2024).

    y_t = mu_t + Gamma_t y_t + N(0, diag 1 / lambda_t)

Each series has a dynamic linear model of its own, whose regressors include the contemporaneous values of a few other
series, its parents. Row j of Gamma holds series j's coefficients on them. `filter` has the recursion.

Shapes: Q series; each has P coefficients, its regressors and then K slots for parents; R draws. A slot
that is not in use has the parent -1, and a mean and a variance of zero.
"""
