"""Whole analyses. Each is one generator of requests that returns a record."""
