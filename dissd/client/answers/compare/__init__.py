"""A site's sums for a comparison of two treatments. No row's weight ever leaves."""
