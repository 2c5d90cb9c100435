"""The l1 penalty of a linear model: the Hessian on a working set, and the regularisation path."""
