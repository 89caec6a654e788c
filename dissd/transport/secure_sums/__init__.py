"""Masking the sites' sums, so that only their total can be read."""
