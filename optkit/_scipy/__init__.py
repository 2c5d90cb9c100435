"""SciPy's calls, with its arguments and return values."""
