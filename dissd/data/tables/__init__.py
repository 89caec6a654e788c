"""A site's cells in memory, and the codebook that says what they mean."""
