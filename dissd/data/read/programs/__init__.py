"""The files of other programs: spreadsheets, Parquet, Stata, SPSS and SAS."""
