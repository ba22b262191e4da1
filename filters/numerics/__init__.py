"""Linear algebra and other numerical routines that the filters share."""
