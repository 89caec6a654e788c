"""The coordinator's part in validation: the fits without each site, and judging predictions."""
