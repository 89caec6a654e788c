"""Comparing two treatments by propensity weights."""
