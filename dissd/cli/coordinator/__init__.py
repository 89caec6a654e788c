"""Commands for a study's coordinator."""
