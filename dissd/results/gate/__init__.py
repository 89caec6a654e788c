"""The one gate before a study's published files. Reports only print the records that it passes."""
