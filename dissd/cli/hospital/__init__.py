"""Commands for a hospital's owner and IT staff."""
