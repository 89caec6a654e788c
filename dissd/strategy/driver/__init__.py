"""Carrying an analysis's requests to the sites, and their answers back."""
