"""The sums that only a Cox model has, or that it forms in its own way."""
