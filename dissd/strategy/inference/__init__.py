"""After a fit: intervals, tests, and comparisons between sites."""
