"""What a site computes from its rows, for each request."""
