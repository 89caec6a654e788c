"""Solving many elastic nets at once, from gradients and an approximate Hessian."""
