"""A result's record as text, as a spreadsheet and as a page."""
