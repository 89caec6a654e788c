"""The ways to fit a problem."""
