"""A Table 1, from the sites' totals."""
