"""Coordinate ascent on the dual of a linear model, for data that the compiled kernels can read."""
