"""The PyTensor Ops that the models' PyMC forms share."""
