"""The default method: DISSD with the exact Hessian columns of a small working set."""
