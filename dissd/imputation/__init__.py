"""Chained equations: how rows with gaps are completed, and the sums that fit the equations."""
