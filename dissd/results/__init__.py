"""A finished fit: its record, its predictions and its report."""
