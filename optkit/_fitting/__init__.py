"""Least squares with the signatures of SciPy, standard errors, and many curves at once."""
