"""The network VAR whose coefficients break. Each module extends its namesake one folder up."""
