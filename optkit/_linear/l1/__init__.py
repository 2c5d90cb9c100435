"""The Hessian on a working set, for the l1 penalty."""
