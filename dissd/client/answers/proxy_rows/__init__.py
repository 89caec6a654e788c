"""A site's rows under `--proxy`. Their predictions never leave, and are never written."""
