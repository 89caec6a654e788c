"""A comparison of two treatments: its record, and how it is shown."""
