"""A site's part in multiple imputation."""
