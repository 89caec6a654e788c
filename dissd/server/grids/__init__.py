"""The Grids that dissd hosts itself."""
