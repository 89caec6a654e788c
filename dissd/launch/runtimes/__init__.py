"""The values of `--runtime`, and the processes that they start."""
