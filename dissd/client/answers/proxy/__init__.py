"""A site's sums under `--proxy` and `--labelled-by`."""
