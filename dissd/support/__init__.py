"""Errors, files and wording, which every layer uses."""
