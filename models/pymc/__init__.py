"""The PyTensor Ops and PyMC variables that the builders share."""
