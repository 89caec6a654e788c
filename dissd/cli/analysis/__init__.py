"""Commands for whoever holds the files, or a stored result."""
