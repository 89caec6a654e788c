"""The elastic net: a cross-validated path from gradients, with the pool as its Hessian."""
