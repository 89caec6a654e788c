"""The precision matrix of a pool, tuned for each method."""
