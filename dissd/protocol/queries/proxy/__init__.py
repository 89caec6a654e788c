"""The requests of `--proxy` and `--labelled-by`."""
