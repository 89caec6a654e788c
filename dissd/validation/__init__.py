"""Judging predictions from sums. The coordinator runs this on totals, and a site on its own."""
