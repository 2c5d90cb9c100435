"""Models of a linear objective's Hessian."""
