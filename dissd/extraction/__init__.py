"""From a site's long tables to one row for each patient. The database does the work."""
