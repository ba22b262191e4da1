"""The network VAR whose coefficients break. Its modules extend their namesakes in the other subfolders."""
