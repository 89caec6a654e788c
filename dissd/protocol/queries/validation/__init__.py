"""The requests of a validation."""
