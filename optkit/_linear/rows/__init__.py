"""Sums over the rows of X, in each of the places where X may be."""
