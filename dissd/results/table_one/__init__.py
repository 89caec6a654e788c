"""A Table 1: its record, and the forms in which people read it."""
