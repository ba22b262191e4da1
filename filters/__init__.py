"""Hand-written sequential filters: arrays in, named tuples out."""
