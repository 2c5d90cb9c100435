"""The l1 penalty of a linear model, and the Hessian on a working set."""
