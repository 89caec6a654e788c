"""From files, DataFrames and arrays to tables."""
