"""From written cells to typed columns, whatever the file's format."""
