"""What a fit says in a paper's terms: an exposure's effects, curves, and average effects."""
